import matplotlib.pyplot as plt
import numpy as np
import pytest

from hessagd import Adaptive, minimize_critical, plot
from tests.helpers import START, rosenbrock

pytestmark = pytest.mark.once


def run(**options):
    return minimize_critical(rosenbrock, START, method=Adaptive(hessian_cost=4), **options)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_convergence_draws_each_run_and_marks_its_refreshes():
    runs = {"lazy": run(history=True), "none": run(history=True, max_hessians=0)}
    ax = plot.convergence(runs)
    curve, marks, _, no_marks, _ = ax.lines
    np.testing.assert_array_equal(curve.get_ydata(), runs["lazy"].history.grad_norm)
    assert (len(marks.get_xdata()), len(no_marks.get_xdata())) == (runs["lazy"].n_hess, 0)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["lazy", "none", "Hessian"]
    assert ax.get_yscale() == "log"
    assert plot.convergence(runs["none"], quantity="value", ax=ax) is ax


def test_tradeoff_crosses_out_failures():
    runs = [run(max_hessians=2), run(max_hessians=0), run(max_hessians=1, max_grads=30)]
    line, crosses = plot.tradeoff(runs).lines
    np.testing.assert_array_equal(
        line.get_xydata(), [[0, runs[1].n_grad], [1, 30], [2, runs[0].n_grad]]
    )
    np.testing.assert_array_equal(crosses.get_xydata(), [[1, 30]])


def test_wrong_calls():
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(run())
    with pytest.raises(ValueError, match="`quantity`"):
        plot.convergence(run(history=True), quantity="loss")
    with pytest.raises(ValueError, match="`results`"):
        plot.tradeoff([])
