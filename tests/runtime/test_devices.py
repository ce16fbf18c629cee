"""Sharded data, several processes, and readiness for a GPU."""

import json
import re
import socket
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import hessagd
from hessagd._methods.adaptive import stages as stage_module
from tests import sharded_fit
from tests.helpers import START, python, rosenbrock
from tests.sharded_fit import FEATURES, TARGETS, fit, loss, sharded


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_data_sharded_over_four_devices(axis_type, compilations):
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(axis_type,))
    data, expected = sharded(mesh), fit((FEATURES, TARGETS))
    result = fit(data, second_order=True)
    assert result.success
    assert result.n_hess > 1
    assert result.x.sharding.is_fully_replicated
    assert len(result.x.devices()) == 4
    np.testing.assert_allclose(result.x, expected.x, atol=1e-7)
    compilations.clear()
    assert fit(data).success
    assert not compilations

    compiled = jax.jit(fit).lower(data).compile()
    np.testing.assert_allclose(compiled(data).x, expected.x, atol=1e-7)
    assert "all-reduce" in compiled.as_text()
    assert "all-gather" not in compiled.as_text()


def test_two_processes_take_the_same_decisions():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    with ThreadPoolExecutor() as pool:
        outputs = pool.map(lambda process: python(sharded_fit.__file__, port, process), range(2))
    first, second = (json.loads(output.splitlines()[-1]) for output in outputs)
    assert first == second
    assert [run[0] for run in first] == ["CONVERGED", "STOPPED", "MAX_SECONDS"]
    np.testing.assert_allclose(first[0][3], fit((FEATURES, TARGETS)).x, atol=1e-7)


def test_the_solve_stays_on_the_device_of_its_data():
    device = jax.devices()[2]
    assert fit(jax.device_put((FEATURES, TARGETS), device)).x.devices() == {device}


def test_one_small_explicit_transfer_a_stage(monkeypatch):
    transfers, stages, device_get, read_report = [], [], jax.device_get, stage_module.read_report
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # a CPU's memory is read with no transfer
    monkeypatch.setattr(jax, "device_get", lambda array: transfers.append(array.nbytes) or device_get(array))
    monkeypatch.setattr(stage_module, "read_report", lambda packed: stages.append(1) or read_report(packed))
    with jax.transfer_guard("disallow"):
        result = hessagd.minimize_critical(
            lambda w, *data: loss(w["w"], *data),
            {"w": np.zeros(6)},
            (FEATURES, TARGETS),
            method=hessagd.Adaptive(hessian_cost=5),
            tol=1e-6,
        )
    assert result.success
    assert result.n_hess < len(transfers) == len(stages) < result.n_grad / 2
    assert max(transfers) <= 40


@pytest.mark.parametrize(("size", "hessian"), [(2, "auto"), (600, "exact"), (600, "low_rank")])
def test_the_solver_lowers_for_cuda_with_full_precision_products(size, hessian):
    def solve(x0, shift):
        return hessagd.minimize_critical(lambda x: rosenbrock(x - shift), x0, hessian=hessian, second_order=True).x[0]

    inputs = (jnp.resize(START.astype(np.float32), size), jnp.float32(1))
    module = jax.export.export(jax.jit(jax.value_and_grad(solve, 1)), platforms=["cuda"])(*inputs).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", module)
    assert products
    assert all("HIGHEST, HIGHEST" in product for product in products)
    assert "lapack" not in module
