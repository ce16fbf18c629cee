"""A fit whose data can be sharded.

As a script it is one of two `jax.distributed` processes: PORT PROCESS_ID.
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import hessagd

_rng = np.random.default_rng(0)
FEATURES = _rng.normal(size=(400, 6)) * np.logspace(0, 2, 6)
TARGETS = FEATURES @ (_rng.normal(size=6) / np.logspace(0, 2, 6)) + _rng.standard_t(3, 400)


def loss(w, features, targets):
    return jnp.mean(jnp.log1p((features @ w - targets) ** 2))


def sharded(mesh):
    sharding = NamedSharding(mesh, PartitionSpec("rows"))
    return tuple(
        jax.make_array_from_callback(a.shape, sharding, a.__getitem__) for a in (FEATURES, TARGETS)
    )


def fit(data, **options):
    return hessagd.minimize_critical(
        loss, np.zeros(6), data, tol=1e-8, method=hessagd.Adaptive(hessian_cost=5), **options
    )


if __name__ == "__main__":
    process = int(sys.argv[2])
    jax.config.update("jax_enable_x64", True)
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        address, 2, process, initialization_timeout=120, coordinator_bind_address=address
    )
    data = sharded(jax.sharding.Mesh(jax.devices(), ("rows",)))
    results = [
        fit(data, second_order=True),
        fit(data, callback=[None, lambda progress: progress.n_grad >= 4][process]),
        fit(data, max_seconds=[0, 100][process]),
    ]
    print(
        json.dumps([[r.status.name, r.n_grad, r.n_hess, np.asarray(r.x).tolist()] for r in results])
    )
