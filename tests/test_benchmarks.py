"""The benchmarks' own machinery, on which every published figure rests."""

import json
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import ablation, accuracy, compare, harness, overview, publish
from benchmarks.baselines import adaptive_cubic_newton, cubic_newton, li_lin
from benchmarks.problems.nist import Fit
from benchmarks.solvers import SOLVERS
from hessagd import Adaptive, minimize_critical
from hessagd._benchmark import checking
from tests.helpers import ROOT, START, python, rosenbrock

pytestmark = pytest.mark.once


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_stops_by_the_same_rule(name):
    solve, check = SOLVERS[name](rosenbrock), checking.checker(rosenbrock)
    loose, tight, cut = (
        solve(jnp.asarray(START), *limits) for limits in [(1e-2, 1000), (1e-7, 1000), (1e-7, 5)]
    )
    assert checking.record(loose, check, 1e-2)["solved"]
    assert checking.record(tight, check, 1e-7)["solved"]
    assert not checking.record(cut, check, 1e-7)["solved"]
    assert cut.n_grad < loose.n_grad < tight.n_grad


def test_nist_digits_allow_relabelling_and_nothing_else():
    fit = Fit("Lanczos1", None, None, np.arange(1.0, 7))
    assert fit.digits(np.array([5, 6, 1, 2, 3, 4.0])) == 11
    assert fit.digits(np.array([2, 1, 3, 4, 5, 6.0])) < 1
    assert fit.digits(fit.certified * (1 + 1e-4)) == pytest.approx(4)


def test_lazy_cubic_newton_trades_gradients_for_hessians():
    eager, lazy = (
        cubic_newton(
            lambda x: -np.sin(x),
            lambda x: -np.diag(np.cos(x)),
            np.array([0.0, 1]),
            1e-8,
            1,
            1000,
            period,
        )
        for period in (1, 20)
    )
    assert eager.success and lazy.success  # noqa: PT018
    assert lazy.n_hess < eager.n_hess < lazy.n_grad


def test_cubic_newton_with_an_adapted_weight_needs_no_constant():
    both = jax.jit(jax.value_and_grad(rosenbrock))
    hessian = jax.jit(jax.hessian(rosenbrock))
    eager, lazy = (
        adaptive_cubic_newton(lambda x: jax.device_get(both(x)), hessian, START, 1e-8, 5000, period)
        for period in (1, 16)
    )
    assert [eager.success, lazy.success] == [True, True]
    assert lazy.n_hess < eager.n_hess < eager.n_grad < lazy.n_grad


def test_a_benchmark_writes_json_with_its_hardware(tmp_path):
    python("-m", "benchmarks.scaling", "--output", tmp_path, "--device", "cpu", "--sizes")
    written = json.loads((tmp_path / "scaling.json").read_text())
    assert written["hardware"]["device"].startswith("cpu")
    assert written["rosenbrock"]["hessagd"]["runs"][0]["solved"]


def test_saved_tables_replace_only_their_own_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(harness, "_tables", {})
    harness.print_table(["n", "ms"], [[1234, 0.12345], [2, np.inf]], "new", "A note.")
    harness.save(types.SimpleNamespace(output=tmp_path), "run")
    kept = "<!-- table: other -->\nkept\n<!-- end -->\nWords.\n<!-- table: new -->\n"
    table = "\n| n | ms |\n|---|---|\n| 1,234 | 0.123 |\n| 2 | - |\n\nA note.\n\n"
    assert publish.filled(kept + "old\n<!-- end -->", tmp_path) == kept + table + "<!-- end -->"


FAILED = overview.Times(np.inf, np.inf)


@pytest.fixture
def published(tmp_path, monkeypatch):
    """A page once one kind of problem has been measured and published."""

    def run(page, kind, races):
        monkeypatch.setattr(harness, "_tables", {})
        overview.record(kind, races)
        (tmp_path / kind).mkdir()
        harness.save(types.SimpleNamespace(output=tmp_path / kind), "run")
        return publish.filled(page, tmp_path / kind)

    return run


def test_the_overview_has_each_library_at_its_best_and_the_fastest_of_all(published):
    peers = {
        "optax.lbfgs": overview.Times(8, 3),
        "L-BFGS-B": overview.Times(20, 5),
        "trust-ncg": overview.Times(4, 5),
        "IPOPT": overview.Times(10, 10),
    }
    race = overview.Race(overview.Times(2, 9), peers, ours_to_tolerance=1)
    page = published("<!-- table: overview -->\n<!-- end -->", "dense", [race])
    assert page.splitlines()[4] == "| dense | 0.25 | - | 0.5 | IPOPT 0.2 | 0.5 | 0.25 | 3 |"


def test_the_overview_marks_and_counts_what_only_one_side_solves(published):
    solved = overview.Times(1, 1)
    races = [
        overview.Race(ours, {"optax.lbfgs": lbfgs, "L-BFGS-B": scipy}, ours.warm)
        for ours, lbfgs, scipy in [
            (overview.Times(4, 3), solved, solved),
            (solved, solved, solved),
            (solved, FAILED, FAILED),
            (FAILED, solved, FAILED),
            (FAILED, FAILED, FAILED),
        ]
    ]
    blocks = "".join(f"<!-- table: {name} -->\n<!-- end -->\n" for name in overview.HEADERS)
    assert [line for line in published(blocks, "dense", races).splitlines() if "dense" in line] == [
        "| dense | 2†‡ | - | 2† | - | 2†‡ | 2†‡ | 1.7†‡ |",
        "| dense | 5 | 4 | 4 | 3 | 1 | 1 |",
    ]


def test_the_overview_keeps_rows_that_were_not_run(published):
    races = [overview.Race(overview.Times(1, 1), {"GTSAM": overview.Times(2, 2)})]
    page = published("<!-- table: overview -->\n<!-- end -->", "dense", races)
    rows = published(page, "structured", races).splitlines()[4:-2]
    assert [row.split(" | ")[0] for row in rows] == ["| large and sparse", "| dense"]


def test_a_missing_device_is_a_clear_error():
    command = [sys.executable, "-m", "benchmarks.batched", "--device", "cpu:99"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 2
    assert "there is no device 'cpu:99'" in done.stderr


def test_the_ablation_of_momentum_reaches_code_that_is_already_compiled():
    def bowl(x):
        return jnp.sum(np.logspace(0, 4, 50) * x**2)

    def gradients():
        options = {"method": Adaptive(memory=0), "max_hessians": 0, "tol": 1e-5}
        return minimize_critical(bowl, np.ones(50), **options).n_grad

    with_momentum = gradients()
    with ablation.without_momentum():
        assert gradients() > 2 * with_momentum
    assert gradients() == with_momentum


def test_li_and_lin_need_no_hessian():
    spent = li_lin(lambda x: -np.sin(x), np.array([0.5, 1]), 1e-3, 1, 1, 10_000)
    assert (spent.success, spent.n_hess) == (True, 0)


def test_the_demo_reaches_one_minimum_twice_and_sooner_with_hessians():
    lazy, without = (line.split()[2:] for line in python("-m", "benchmarks.demo").splitlines()[-2:])
    assert int(lazy[1]) > 0 == int(without[1])
    assert int(lazy[0]) < int(without[0]) / 2
    assert float(lazy[2]) == pytest.approx(float(without[2]), abs=1e-7)


def outcome(solved, claimed=None):
    return {"solved": solved, "claimed": solved if claimed is None else claimed, "n_grad": 1}


@pytest.mark.parametrize(
    ("run_from", "worse"),
    [
        (lambda start: outcome(True), []),
        (lambda start: outcome(start[0] != 1), []),
        (lambda start: outcome(False), ["solved"]),
        (lambda start: outcome(start[0] != 1, claimed=True), ["of them with no warning"]),
    ],
    ids=["solved", "missed by chance", "missed for a reason", "false by chance"],
)
def test_accuracy_excuses_only_a_miss_that_the_last_digits_decide(run_from, worse):
    baseline = accuracy.figures([outcome(True)])
    assert accuracy.shortfalls([accuracy.judged(run_from, np.ones(2), 5)], baseline) == worse


def test_accuracy_fails_when_far_more_runs_are_missed_than_chance_explains():
    lucky = accuracy.judged(lambda start: outcome(start[0] != 1), np.ones(2), 5)
    assert accuracy.shortfalls([lucky] * 50, accuracy.figures([outcome(True)] * 50)) == ["solved"]


def test_each_side_of_a_comparison_runs_its_own_checkout(tmp_path, monkeypatch):
    (tmp_path / "hessagd.py").write_text(
        "from types import SimpleNamespace\n"
        "def minimize_critical(fun, x, tol):\n"
        "    return SimpleNamespace(x=x, success=False, n_grad=1, n_hess=2, n_hvp=3)\n"
    )
    monkeypatch.setattr(compare, "SECONDS", 0)
    task = {"call": "tol", "group": "dense", "name": "cancer", "folders": [], "device": "cpu"}
    ours, other = compare.measure([ROOT, tmp_path], task)
    assert (other.solved, other.counts) == (0, [1, 2, 3])
    assert ours.solved == compare.STARTS
    assert ours.counts[0] > 1
