"""Times this checkout beside an earlier commit, in turns, so that a drifting machine cancels out.

    python -m benchmarks.compare COMMIT CALL GROUP... [--data FOLDER...] [--only PROBLEM...]

Below 1 this checkout is faster. Each problem gets one new process for each side. Against itself,
the mean over a group is within about 2% when warm, and 10% on a first call.
"""

import inspect
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import hessagd
from benchmarks import harness
from benchmarks.problems import posteriors, residuals, structured, workloads

ROOT = Path(__file__).parent.parent
CALLS = {
    "tol": "a plain call that stops at |grad| <= 1e-5",
    "default": "a plain call with default options",
    "bounds": "the same within bounds that lie far from the start",
    "jit": "a call with default options inside jax.jit",
    "vmap": "the same for a batch of starts, inside jax.vmap",
    "squares": "least_squares with default options, for the groups of residuals",
}
GROUPS = {
    "posteriors": posteriors.POSTERIORS,
    "dense": workloads.DENSE,
    "wide": workloads.WIDE,
    "structured": structured.STRUCTURED,
    "dense_residuals": residuals.DENSE,
    "sparse_residuals": residuals.SPARSE,
}
STARTS = 3
BATCH = 16
# No fit reaches these bounds, so a bounded call has the same answer as a plain one.
FAR = 1e6
# The turns on one problem go on for this long, within these numbers.
SECONDS = 4.0
FEWEST_TURNS = 2
MOST_TURNS = 40


class Timing(NamedTuple):
    """Of one checkout on one problem."""

    first_seconds: float
    warm_seconds: float
    counts: list[int]  # gradients, Hessians and products, as means over the starts
    solved: int


def load(make, folders):
    """The function and the start of a problem, with data from the first folder that has them."""
    if "folder" not in inspect.signature(make).parameters:
        return make()[:2]
    for folder in folders:
        try:
            return make(folder)[:2]
        except FileNotFoundError:
            continue
    raise SystemExit(f"{make.__name__} needs --data: docs/benchmarks.md says where it is published")


def serve(call, group, name, folders, device):
    """Answer each line, the number of a start, with the time and the counts of one solve."""
    harness.select(device)
    make = next(make for make in GROUPS[group] if make.__name__ == name)
    fun, x0 = load(make, folders)
    fun = jax.jit(fun)
    moves = [np.random.default_rng(seed).normal(size=x0.shape) for seed in range(STARTS)]
    starts = [jax.numpy.asarray(np.asarray(x0) + 1e-4 * move) for move in moves]
    offsets = 1e-2 * np.random.default_rng(STARTS).normal(size=(BATCH, *x0.shape))
    batched = jax.vmap(lambda x: hessagd.minimize_critical(fun, x))
    solve = {
        "tol": lambda x: hessagd.minimize_critical(fun, x, tol=harness.TOL),
        "default": lambda x: hessagd.minimize_critical(fun, x),
        "bounds": lambda x: hessagd.minimize_critical(fun, x, bounds=(-FAR, FAR)),
        "jit": jax.jit(lambda x: hessagd.minimize_critical(fun, x)),
        "vmap": jax.jit(lambda x: batched(x + offsets)),
        "squares": lambda x: hessagd.least_squares(fun, x),
    }[call]
    jax.jit(lambda x: x + 1)(1.0)  # so that the first call does not pay for starting JAX
    for line in sys.stdin:
        began = time.perf_counter()
        result = solve(starts[int(line)])
        jax.block_until_ready(result.x)
        answer = {
            "seconds": time.perf_counter() - began,
            "success": bool(np.all(result.success)),
            "counts": [int(np.max(n)) for n in (result.n_grad, result.n_hess, result.n_hvp)],
        }
        print(json.dumps(answer), flush=True)


class Worker:
    """A process that imports hessagd from one checkout, and the problems from this one."""

    def __init__(self, checkout, task):
        script = f"from benchmarks.compare import serve; serve(**{task!r})"
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-W", "ignore", "-c", script],
            env=os.environ | {"PYTHONPATH": os.pathsep.join([str(checkout), str(ROOT)])},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self._first = self._solve(0)
        self._warm = [[] for _ in range(STARTS)]

    def _solve(self, start):
        print(start, file=self._process.stdin, flush=True)
        answer = self._process.stdout.readline()
        if not answer:
            raise SystemExit("A worker failed: its error is above.")
        return json.loads(answer)

    def take_turn(self):
        for start, answers in enumerate(self._warm):
            answers.append(self._solve(start))

    def finish(self):
        """Noise only ever adds, so each start counts with its least time."""
        self._process.communicate()
        least = [min(answer["seconds"] for answer in answers) for answers in self._warm]
        last = [answers[-1] for answers in self._warm]
        counts = np.mean([answer["counts"] for answer in last], axis=0)
        return Timing(
            first_seconds=self._first["seconds"],
            warm_seconds=float(np.mean(least)),
            counts=counts.round().astype(int).tolist(),
            solved=sum(answer["success"] for answer in last),
        )


def measure(checkouts, task):
    """A `Timing` for each checkout."""
    workers = [Worker(checkout, task) for checkout in checkouts]
    deadline = time.perf_counter() + SECONDS
    for turn in range(MOST_TURNS):
        if turn >= FEWEST_TURNS and time.perf_counter() > deadline:
            break
        for worker in workers:
            worker.take_turn()
    return [worker.finish() for worker in workers]


def check_out(commit, folder):
    archive = subprocess.run(["git", "archive", commit, "hessagd"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"git cannot read {commit!r}: {archive.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")


def describe(name, now, before):
    warm = f"{now.warm_seconds * 1e3:8.2f} / {before.warm_seconds * 1e3:8.2f} ms"
    return " | ".join(
        [
            f"{name:18s} warm {warm} = {now.warm_seconds / before.warm_seconds:.2f}",
            f"first {now.first_seconds:5.2f} / {before.first_seconds:5.2f} s",
            f"gradients, Hessians, products {now.counts} / {before.counts}",
            f"solved {now.solved} / {before.solved}",
        ]
    )


def command_line():
    parser = harness.parser(__doc__)
    parser.add_argument("commit")
    calls = "; ".join(f"{name}: {meaning}" for name, meaning in CALLS.items())
    parser.add_argument("call", choices=CALLS, help=calls)
    parser.add_argument("groups", nargs="+", choices=GROUPS)
    parser.add_argument("--data", nargs="+", default=[], metavar="FOLDER", help="of the data sets")
    parser.add_argument("--only", nargs="+", metavar="PROBLEM", help="run just these")
    parser.add_argument("--warm", type=float, default=1.05, help="fail above this mean ratio")
    parser.add_argument("--first", type=float, default=1.15, help="the same for the first call")
    return parser


def main():
    parser = command_line()
    options = harness.start(parser)
    shared = {"call": options.call, "folders": options.data, "device": options.device}
    tasks = [
        shared | {"group": group, "name": make.__name__}
        for group in options.groups
        for make in GROUPS[group]
        if not options.only or make.__name__ in options.only
    ]
    if not tasks:
        parser.error("no problem of these groups has such a name")
    pairs = []
    with tempfile.TemporaryDirectory() as earlier:
        check_out(options.commit, earlier)
        for task in tasks:
            pairs.append(measure([ROOT, earlier], task))
            print(describe(task["name"], *pairs[-1]), flush=True)
    warm = harness.geometric_mean(now.warm_seconds / before.warm_seconds for now, before in pairs)
    first = harness.geometric_mean(
        now.first_seconds / before.first_seconds for now, before in pairs
    )
    lost = sum(max(before.solved - now.solved, 0) for now, before in pairs)
    print(
        f"time / that of {options.commit}: warm {warm:.2f}, first call {first:.2f}; "
        f"{lost} successes lost"
    )
    sys.exit(not (warm <= options.warm and first <= options.first and lost == 0))


if __name__ == "__main__":
    main()
