"""The two tables that sum the benchmarks up. Each benchmark saves its own rows of them."""

import math
from typing import NamedTuple

from benchmarks import harness

#: For each kind of problem, its label. The rows come in this order.
KINDS = {
    "structured": "large and sparse",
    "shapes": "other sparse shapes",
    "posteriors": "Bayesian models",
    "dense": "dense",
    "brief": "dense, short runs",
    "held_out": "dense, held out",
    "wide": "dense, large",
    "cutest": "small CUTEst",
    "cutest_large": "large CUTEst",
    "bounds": "CUTEst with bounds",
    "squares_dense": "curve fits",
    "squares_sparse": "sparse least squares",
    "mixed": "random effects",
    "intervals": "profile intervals",
    "batched": "batches",
    "batched_squares": "batches of curve fits",
}
#: The libraries that have a column, and their methods. Other peers share one column.
LIBRARIES = {
    "optax.lbfgs": ["optax.lbfgs"],
    "Optimistix": ["Optimistix BFGS", "Optimistix LBFGS", "Optimistix LM"],
    "SciPy": ["L-BFGS-B", "trust-exact", "trust-ncg", "SciPy lm", "SciPy trf"],
}
HEADERS = {
    "overview": [
        "our time over that of",
        *LIBRARIES,
        "a specialist",
        "the fastest",
        "the fastest, at its tolerance",
        "the fastest, on a first call",
    ],
    "extremes": [
        "beside the fastest peer",
        "problems",
        "worst",
        "worst at its tolerance",
        "worst first call",
        "only we solve",
        "only a peer",
    ],
}
#: A mean leaves out a problem that one side failed, and then has a mark that says which.
MARKS = {0: "†", math.inf: "‡"}


class Times(NamedTuple):
    """Of one solver on one problem. A time is infinite if it did not bring a solution."""

    warm: float
    first: float

    @classmethod
    def of(cls, measured):
        """From `timing.measure`."""
        first = measured["first_call"] if measured["runs"][0]["solved"] else math.inf
        return cls(measured["seconds"], first)


class Race(NamedTuple):
    """The times on one problem.

    A ratio is 0 if only we solve it, infinite if only a peer does, and NaN if nobody does.
    """

    ours: Times  # with default options
    peers: dict[str, Times]
    ours_to_tolerance: float = math.nan  # warm, where all can stop by the same rule

    @classmethod
    def of(cls, measured):
        """From `timing.measure` of each solver, with `solvers.default_times` added to ours."""
        peers = {name: Times.of(runs) for name, runs in measured.items() if name != "hessagd"}
        ours = measured["hessagd"]
        return cls(ours=ours["default"], peers=peers, ours_to_tolerance=ours["seconds"])

    @property
    def fastest_peer(self):
        name = min(self.peers, key=self.peers.get)
        return name if self.peers[name].warm < math.inf else "none"

    def beside(self, names):
        """Our warm time over that of the fastest of these peers. NaN if none of them ran."""
        times = [self.peers[name].warm for name in names if name in self.peers]
        return self.ours.warm / min(times, default=math.nan)

    @property
    def warm(self):
        return self.beside(self.peers)

    @property
    def at_tolerance(self):
        return self.ours_to_tolerance / min(times.warm for times in self.peers.values())

    @property
    def first_call(self):
        return self.ours.first / min(times.first for times in self.peers.values())


def _rounded(ratio):
    return "-" if math.isnan(ratio) else f"{float(f'{ratio:.2g}'):,g}"


def _both_solve(ratios):
    return [ratio for ratio in ratios if 0 < ratio < math.inf]


def _mean(ratios):
    mean = _rounded(harness.geometric_mean(_both_solve(ratios)))
    return mean + "".join(mark for ratio, mark in MARKS.items() if ratio in ratios)


def _worst(ratios):
    return _rounded(max(_both_solve(ratios), default=math.nan))


def _beside_specialists(races):
    general = [name for methods in LIBRARIES.values() for name in methods]
    names = dict.fromkeys(name for race in races for name in race.peers if name not in general)
    means = [f"{name} {_mean([race.beside([name]) for race in races])}" for name in names]
    return ", ".join(means) or "-"


def record(kind, races):
    """Print the rows of one kind of problem, and keep them for `harness.save`."""
    beside_fastest = [
        [race.warm for race in races],
        [race.at_tolerance for race in races],
        [race.first_call for race in races],
    ]
    means = [
        *(_mean([race.beside(methods) for race in races]) for methods in LIBRARIES.values()),
        _beside_specialists(races),
        *map(_mean, beside_fastest),
    ]
    # Default options have other limits than the peers, so they alone cannot count for us.
    only_we = sum(race.warm == race.at_tolerance == 0 for race in races)
    only_a_peer = sum(math.inf in (race.warm, race.at_tolerance) for race in races)
    extremes = [len(races), *map(_worst, beside_fastest), only_we, only_a_peer]
    for table, row in (("overview", means), ("extremes", extremes)):
        harness.print_table(HEADERS[table], [[KINDS[kind], *row]], f"{table}_{kind}")
