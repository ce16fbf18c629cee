"""The parts of a sparse Hessian, on matrices whose answers are known."""

import numpy as np
import pytest
import scipy.sparse

from hessagd._curvature.sparse import fill
from hessagd._curvature.sparse.colouring import Colouring
from hessagd._curvature.sparse.factor import Factor, Shifts, upper_of
from hessagd._curvature.sparse.search import DenseError, as_pattern, search
from hessagd._curvature.sparse.selected import inverse_diagonal

pytestmark = pytest.mark.once


def symmetric(size, links, hubs=0, seed=0):
    """Positive definite, on a random graph in which the first variables are joined to all."""
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(size, size=(2, links))
    rows, columns = np.append(rows, np.arange(hubs).repeat(size)), np.append(columns, np.tile(np.arange(size), hubs))
    half = scipy.sparse.csr_array((rng.uniform(0.1, 1, rows.size), (rows, columns)), shape=(size, size))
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
    units = scipy.sparse.diags_array(10 ** np.random.default_rng(1).uniform(-decades, decades, 5000))
    matrix, taken = (units @ symmetric(5000, 15_000, hubs) @ units).astype(dtype), []
    found = as_pattern(*search(products_of(matrix, taken), np.ones(5000, bool), float(np.finfo(dtype).eps)), 5000)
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
    images = np.array(list(products_of(matrix, [])(colouring.groups, np.ones(2000), colouring.count)))
    recovered = images[colouring.source_groups, colouring.source_rows]
    np.testing.assert_allclose(recovered, matrix[colouring.rows, colouring.columns])
    assert colouring.count < 25


@pytest.mark.parametrize("links", [0, 60, 400])
def test_predicted_column_counts_are_those_of_the_factor(links):
    matrix = symmetric(100, links)
    counts = np.count_nonzero(np.linalg.cholesky(matrix.toarray()), axis=0) - 1
    np.testing.assert_array_equal(fill.column_counts(matrix.astype(bool)), counts)


@pytest.mark.parametrize("lowest", [1.0, 0.0, -1e-6, -0.5])
def test_the_shift_makes_the_factor_definite_and_is_not_far_too_large(lowest):
    matrix = symmetric(200, 400).toarray()
    matrix /= np.sqrt(np.outer(*[np.diag(matrix)] * 2))
    matrix += (lowest - np.linalg.eigvalsh(matrix)[0]) * np.eye(200)
    factor = Factor()
    assert factor.load(upper_of(scipy.sparse.csr_array(matrix), 200), 2e-16)
    assert factor.prepare(np.ones(200, bool), Shifts(), np.ones(200), np.zeros(200))
    needed = max(-np.linalg.eigvalsh(matrix / np.outer(factor.scales, factor.scales))[0], 0)
    assert needed <= factor.shift + 1e-15 <= 10 * needed + 1e-9
    shifted = matrix + factor.shift * np.diag(factor.scales**2)
    np.testing.assert_allclose(shifted @ factor.solve(shifted @ np.ones(200)), shifted @ np.ones(200), atol=1e-9)


def test_a_bad_spot_that_stays_gets_a_shift_of_its_own():
    diagonal = np.where(np.arange(200) == 100, -2.0, 2.0)
    matrix = scipy.sparse.diags_array([-np.ones(199), diagonal, -np.ones(199)], offsets=[-1, 0, 1])
    factor, free, history = Factor(), np.ones(200, bool), [Shifts()]
    factor.load(upper_of(matrix, 200), 2e-16)
    for _ in range(12):
        history.append(factor.prepare(free, history[-1], np.ones(200), np.zeros(200)))
    assert history[1].uniform > 1
    assert history[-1].uniform < 1e-8
    assert 0 < np.count_nonzero(history[-1].local) < 10
    expected = factor.solve(np.ones(200))
    factor.restore(free, Shifts.of(history[-1].vector(200)))
    np.testing.assert_array_equal(factor.solve(np.ones(200)), expected)


def test_the_diagonal_of_the_inverse():
    matrix, factor = symmetric(150, 300, hubs=2), Factor()
    factor.load(upper_of(matrix, 150), 2e-16)
    assert factor.attempt(np.ones(150, bool), 0.0)
    lower, pivots, order = factor.parts()
    found = inverse_diagonal(lower, pivots)[np.argsort(order)] / factor.scales**2
    np.testing.assert_allclose(found, np.diag(np.linalg.inv(matrix.toarray())))
