"""The parts of a sparse Hessian, on matrices whose answers are known."""

import functools

import numpy as np
import pytest
import scipy.sparse

from hessagd._sparse import fill, ordering
from hessagd._sparse.cholesky import Cholesky
from hessagd._sparse.colouring import Colouring
from hessagd._sparse.coupling import Coupling
from hessagd._sparse.factor import Factor, Shifts
from hessagd._sparse.matrix import SparseMatrix, upper_of
from hessagd._sparse.search import DenseError, as_pattern, search

pytestmark = pytest.mark.once


def symmetric(size, links, hubs=0, seed=0):
    """Positive definite, on a random graph in which the first variables are joined to all."""
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(size, size=(2, links))
    rows, columns = (
        np.append(rows, np.arange(hubs).repeat(size)),
        np.append(columns, np.tile(np.arange(size), hubs)),
    )
    half = scipy.sparse.csr_array(
        (rng.uniform(0.1, 1, rows.size), (rows, columns)), shape=(size, size)
    )
    return (half + half.T + scipy.sparse.diags_array((half + half.T).sum(axis=1) + 1)).tocsr()


def products_of(matrix, taken):
    def products(groups, weights, count):
        for group in range(count):
            taken.append(group)
            yield matrix @ np.where(groups == group, weights, 0).astype(matrix.dtype)

    return products


@pytest.mark.parametrize(("dtype", "decades"), [(np.float64, 6), (np.float32, 1)])
@pytest.mark.parametrize("hubs", [0, 5])
def test_the_search_finds_the_exact_pattern_whatever_the_units(dtype, decades, hubs):
    units = scipy.sparse.diags_array(
        10 ** np.random.default_rng(1).uniform(-decades, decades, 5000)
    )
    matrix, taken = (units @ symmetric(5000, 15_000, hubs) @ units).astype(dtype), []
    found = as_pattern(
        *search(products_of(matrix, taken), np.ones(5000, bool), float(np.finfo(dtype).eps)), 5000
    )
    assert (found != matrix.astype(bool)).nnz == 0
    assert len(taken) < 5000 / 5


def test_the_search_gives_up_early_on_a_dense_matrix():
    taken = []
    with pytest.raises(DenseError):
        search(products_of(np.ones((500, 500)), taken), np.ones(500, bool), 1e-16)
    assert len(taken) == 8


def test_few_products_recover_every_entry():
    matrix = symmetric(2000, 3000, hubs=3)
    colouring = Colouring(matrix.astype(bool))
    images = np.array(
        list(products_of(matrix, [])(colouring.groups, np.ones(2000), colouring.count))
    )
    recovered = colouring.entries(images)
    np.testing.assert_allclose(recovered, matrix[colouring.rows, colouring.columns])
    np.testing.assert_array_equal(colouring.streamed_entries(iter(images)), recovered)
    assert colouring.count < 25


@pytest.mark.parametrize("links", [0, 60, 400])
def test_predicted_column_counts_are_those_of_the_factor(links):
    matrix = symmetric(100, links)
    counts = np.count_nonzero(np.linalg.cholesky(matrix.toarray()), axis=0) - 1
    np.testing.assert_array_equal(ordering.elimination_tree(matrix.astype(bool)).counts, counts)


@pytest.mark.parametrize("lowest", [1.0, 0.0, -1e-6, -0.5])
def test_the_shift_makes_the_factor_definite_and_is_not_far_too_large(lowest):
    matrix = symmetric(200, 400).toarray()
    matrix /= np.sqrt(np.outer(*[np.diag(matrix)] * 2))
    matrix += (lowest - np.linalg.eigvalsh(matrix)[0]) * np.eye(200)
    factor = Factor()
    assert factor.load(SparseMatrix(upper_of(scipy.sparse.csr_array(matrix), 200)), 2e-16)
    assert factor.prepare(np.ones(200, bool), Shifts(), np.ones(200), np.zeros(200))
    needed = max(-np.linalg.eigvalsh(matrix / np.outer(factor.scales, factor.scales))[0], 0)
    assert needed <= factor.shift + 1e-15 <= 10 * needed + 1e-9
    shifted = matrix + factor.shift * np.diag(factor.scales**2)
    np.testing.assert_allclose(
        shifted @ factor.solve(shifted @ np.ones(200)), shifted @ np.ones(200), atol=1e-9
    )


def test_a_bad_spot_that_stays_gets_a_shift_of_its_own():
    diagonal = np.where(np.arange(200) == 100, -2.0, 2.0)
    matrix = scipy.sparse.diags_array([-np.ones(199), diagonal, -np.ones(199)], offsets=[-1, 0, 1])
    factor, free, history = Factor(), np.ones(200, bool), [Shifts()]
    factor.load(SparseMatrix(upper_of(matrix, 200)), 2e-16)
    for _ in range(12):
        history.append(factor.prepare(free, history[-1], np.ones(200), np.zeros(200)))
    assert history[1].uniform > 1
    assert history[-1].uniform < 1e-8
    assert 0 < np.count_nonzero(history[-1].local) < 10
    expected = factor.solve(np.ones(200))
    factor.factorise(free, Shifts.of(history[-1].vector(200)))
    np.testing.assert_array_equal(factor.solve(np.ones(200)), expected)


def mesh(*sides):
    lines = [
        scipy.sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(n, n)) for n in sides
    ]
    return functools.reduce(scipy.sparse.kronsum, lines)


SHAPES = {
    "one": lambda: symmetric(1, 0),
    "diagonal": lambda: symmetric(50, 0),
    "forest": lambda: symmetric(300, 150),
    "hubs": lambda: symmetric(150, 300, hubs=2),
    "dense end": lambda: symmetric(600, 3000),
    "dense": lambda: symmetric(60, 0, hubs=60),
    "band": lambda: mesh(701) @ mesh(701),
    "plane": lambda: mesh(25, 30),
    "cube": lambda: mesh(10, 10, 10),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_supernodal_factor_agrees_with_dense_algebra(shape):
    matrix = SHAPES[shape]()
    upper, dense = upper_of(matrix, size := matrix.shape[0]), matrix.toarray()
    plan, inverse, v = fill.analysis(upper).plan, np.linalg.inv(dense), np.cos(np.arange(size))
    factor = Cholesky.of(plan, upper.data)
    assert factor.logdet() == pytest.approx(np.linalg.slogdet(dense)[1])
    np.testing.assert_allclose(factor.solve(v), inverse @ v, atol=1e-10)
    np.testing.assert_allclose(factor.solve(np.eye(size)), inverse, atol=1e-10)
    root, selected = factor.solve(np.eye(size), forward=False), factor.selected_inverse()
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-10)
    np.testing.assert_allclose(selected[plan.diagonal], np.diag(inverse))
    np.testing.assert_allclose(selected[plan.entries], inverse[upper.tocoo().coords], atol=1e-10)
    assert (
        Cholesky.of(
            plan,
            upper_of(
                matrix - 1.001 * np.linalg.eigvalsh(dense)[0] * scipy.sparse.eye_array(size), size
            ).data,
        )
        is None
    )


def test_a_long_band_has_few_batches_and_only_fill_brings_supernodes():
    band, cube = (
        fill.analysis(upper_of(matrix, matrix.shape[0]))
        for matrix in (mesh(20_000), mesh(16, 16, 16))
    )
    assert len(band.plan.batches) < 60
    assert (band.fill.is_supernodal, cube.fill.is_supernodal) == (False, True)


def test_thinning_a_tangled_graph_adds_little_fill(monkeypatch):
    monkeypatch.setattr(ordering, "_QUICK", 100)
    pattern = symmetric(2000, 8000).astype(bool)
    plain, thinned = (ordering.minimum_degree(pattern, is_tangled) for is_tangled in (False, True))
    np.testing.assert_array_equal(np.sort(thinned), np.arange(2000))
    entries = [
        ordering.elimination_tree(ordering.part(pattern, order)).counts.sum()
        for order in (plain, thinned)
    ]
    assert entries[1] < 1.6 * entries[0]


@pytest.mark.parametrize("is_supernodal", [False, True])
def test_a_singular_sparse_part_with_a_coupling_that_mends_it(is_supernodal):
    walk = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(199, 200))
    vectors, weights = np.stack([np.ones(200), np.cos(np.arange(200))]), np.array([1e3, -1e-3])
    whole, v = (walk.T @ walk).toarray() + vectors.T * weights @ vectors, np.sin(np.arange(200) / 7)
    coupling = Coupling.of(
        lambda rows: rows @ vectors.T * weights @ vectors, np.ones(200), 0, 8, 2e-16
    )
    factor = Factor(is_supernodal)
    assert len(coupling.weights) == 2
    assert factor.load(SparseMatrix(upper_of(walk.T @ walk, 200), coupling), 2e-16)
    assert factor.attempt(np.ones(200, bool), 0.0)
    np.testing.assert_allclose(factor.solve(whole @ v), v, atol=1e-6)
