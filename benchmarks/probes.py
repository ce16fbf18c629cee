"""What each probe of the final test earns, on the distorted problems of `verdict`.

Each is switched off in turn. No public option does that, so the test's doubts are edited. A plain
call takes these decisions on the host, and all variants share their compiled code.
"""

import contextlib
from unittest import mock

import numpy as np

from benchmarks import accuracy, harness, robustness, verdict
from hessagd._stopping import final_test

_doubts = final_test.doubts


def _not_newton(case, finding):
    doubts = _doubts(case, finding)
    return doubts._replace(tries_downhill=doubts.tries_downhill & doubts.is_on_edge)


def _not_edge(case, finding):
    decrement = finding.decrement._replace(concave_step=np.zeros_like(case.point.x))
    return _doubts(case, finding._replace(decrement=decrement))


def _never(field):
    return lambda case, finding: _doubts(case, finding)._replace(**{field: np.False_})


#: For each probe, the doubts of a test that does without it.
WITHOUT = {
    "along Newton's step": _not_newton,
    "off the edge of a plateau": _not_edge,
    "across a plateau": _never("tries_across"),
    "after a variable that runs off": _never("tries_runaway"),
    "after one that seems to have settled": _never("tries_settled"),
}


def without(probe):
    if probe is None:
        return contextlib.nullcontext()
    return mock.patch.object(final_test, "doubts", WITHOUT[probe])


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--problems", type=int, default=robustness.PROBLEMS)
    parser.add_argument("--solves", type=int, default=robustness.SOLVES, help="for each problem")
    options = harness.start(parser)
    runs = {probe: [] for probe in (None, *WITHOUT)}
    for problem in list(robustness.drawn_problems().values())[: options.problems]:
        for run, start in verdict.cases(*problem, options.solves):
            for probe, found in runs.items():
                with without(probe):
                    found.append(run(start))
    named = {probe or "none": found for probe, found in runs.items()}
    rows = [[name, *accuracy.figures(found).values()] for name, found in named.items()]
    harness.print_table(["probe left out", *accuracy.figures(runs[None])], rows, "probes")
    harness.save(options, "probes", runs=named)


if __name__ == "__main__":
    main()
