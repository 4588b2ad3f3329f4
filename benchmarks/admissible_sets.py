"""Maximal admissible sets against the textbook loop, on scipy with polytope and on warm HiGHS.

Both peers add, step by step, only the rows that cut, and then remove the redundant ones. All three
sets must have the same support function to 1e-5.
"""

import json
import logging
import tracemalloc
from pathlib import Path

from _timing import Row, cpu_seconds, print_rows

# isort: split
import highspy
import numpy as np
import scipy.optimize

from optctl import PID, LinearSystem, close_loop, maximal_admissible_set

AIR_PATH = Path(__file__).resolve().parents[2] / "shared" / "data" / "air_path_loop.json"
EPSILON = 0.01
TOLERANCE = 1e-9


def chain(masses, dt=0.1):
    """Masses on springs, pushed at the first, with every position within 1."""
    one = np.eye(masses)
    K = 2 * one - np.eye(masses, k=1) - np.eye(masses, k=-1)
    A = np.block([[0 * one, one], [-K, -0.3 * K - 0.1 * one]])
    loop = LinearSystem(A, np.eye(2 * masses)[masses], np.eye(masses, 2 * masses))
    return loop.discretize(dt), -np.ones(masses), np.ones(masses)


def dead_times(samples):
    """A lag behind a dead time, alone and under a PI controller whose output is limited too."""
    lag = LinearSystem.from_first_order(2.0, samples / 4, samples, dt=1.0, inputs="u", outputs="y")
    loop = close_loop(lag, PID(0.1, 0.4 * samples, dt=1.0, loops={"y": "u"})).select(["y", "u"])
    return {"lag": (lag, [-1], [1]), "PI loop": (loop, [-1, -0.8], [1, 0.8])}


def air_path():
    data = json.loads(AIR_PATH.read_text())
    loop = LinearSystem(*(data[name] for name in "ABCD"), dt=data["dt"])
    return loop, np.array(data["lower"]), np.array(data["upper"])


def ours(loop, lower, upper):
    limits = [f"{a} <= {y} <= {b}" for a, y, b in zip(lower, loop.outputs, upper, strict=True)]
    admissible = maximal_admissible_set(loop, limits, epsilon=EPSILON)
    return np.hstack([admissible.Hx, admissible.Hv]), admissible.h


class Cold:
    """Rows in arrays, and a new linear program for each question."""

    def __init__(self, size):
        self.H, self.h = np.zeros((0, size)), np.zeros(0)

    def add(self, row, bound):
        self.H, self.h = np.vstack([self.H, row]), np.append(self.h, bound)

    def maximum(self, row):
        result = scipy.optimize.linprog(-row, self.H, self.h, bounds=(None, None))
        return -result.fun if result.status == 0 else np.inf

    def reduced(self):
        logging.getLogger("polytope").setLevel(logging.ERROR)
        import polytope

        result = polytope.reduce(polytope.Polytope(self.H, self.h))
        return result.A, result.b


class Warm(Cold):
    """One HiGHS model that keeps its basis from question to question."""

    def __init__(self, size):
        super().__init__(size)
        self.columns = np.arange(size, dtype=np.int32)
        self.solver = highspy.Highs()
        for option, value in {"output_flag": False, "presolve": "off", "threads": 1}.items():
            self.solver.setOptionValue(option, value)
        self.solver.addVars(size, np.full(size, -np.inf), np.full(size, np.inf))

    def add(self, row, bound):
        super().add(row, bound)
        self.solver.addRow(-np.inf, bound, len(row), self.columns, row)

    def maximum(self, row):
        self.solver.changeColsCost(len(row), self.columns, -row)
        self.solver.run()
        solved = self.solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return -self.solver.getObjectiveValue() if solved else np.inf

    def reduced(self):
        keep = np.ones(len(self.h), dtype=bool)
        for i, (row, bound) in enumerate(zip(self.H, self.h, strict=True)):
            self.solver.changeRowBounds(i, -np.inf, bound + 1)
            keep[i] = self.maximum(row) > bound + TOLERANCE
            self.solver.changeRowBounds(i, -np.inf, bound if keep[i] else np.inf)
        return self.H[keep], self.h[keep]


def textbook(kind, loop, lower, upper):
    n, m = loop.B.shape
    S, s = np.vstack([np.eye(len(lower)), -np.eye(len(lower))]), np.concatenate([upper, -lower])
    held = np.block([[loop.A, loop.B], [np.zeros((m, n)), np.eye(m)]])
    rows = S @ np.hstack([loop.C, loop.D])
    steady = np.hstack([np.zeros((len(s), n)), S @ loop.dc_gain()])
    result = kind(n + m)
    for row, bound in zip([*steady, *rows], [*(1 - EPSILON) * s, *s], strict=True):
        result.add(row, bound)
    while True:
        rows = rows @ held
        cutting = [i for i in range(len(s)) if result.maximum(rows[i]) > s[i] + TOLERANCE]
        if not cutting:
            return result.reduced()
        for i in cutting:
            result.add(rows[i], s[i])


def supports(H, h):
    directions = np.random.default_rng(0).normal(size=(40, H.shape[1]))
    rows = Cold(H.shape[1])
    rows.H, rows.h = H, h
    return np.array([rows.maximum(direction) for direction in directions])


def compare(job, problem):
    ours(*problem)
    seconds, (H, h) = cpu_seconds(lambda: ours(*problem), repeats=21)
    expected = supports(H, h)
    assert np.isfinite(expected).all()
    peers = (Cold, "scipy linprog and polytope.reduce"), (Warm, "warm-started HiGHS")
    for kind, peer in peers:
        theirs, result = cpu_seconds(lambda kind=kind: textbook(kind, *problem), repeats=1)
        np.testing.assert_allclose(supports(*result), expected, rtol=1e-5, err_msg=job)
        yield Row(f"admissible set, {job} ({len(h)} rows)", seconds, peer, theirs)


def rows():
    problems = {"air path": air_path()} if AIR_PATH.exists() else {}
    problems |= {f"chain of {masses}": chain(masses) for masses in (2, 4, 6)}
    for job, problem in problems.items():
        yield from compare(job, problem)
    yield from compare("chain of 2 sampled 10 times as fast", chain(2, 0.01))
    for samples in (200, 450, 1000):
        for job, problem in dead_times(samples).items():
            seconds, (_, h) = cpu_seconds(lambda problem=problem: ours(*problem), repeats=1)
            job = f"admissible set, {job}, dead time of {samples} ({len(h)} rows)"
            yield Row(job, seconds, "one minute", 60.0)
    for masses in (10, 15, 20):
        problem = chain(masses)
        tracemalloc.start()
        seconds, (_, h) = cpu_seconds(lambda problem=problem: ours(*problem), repeats=1)
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        job = f"admissible set, chain of {masses} ({len(h)} rows, {megabytes:.0f} MB of arrays)"
        yield Row(job, seconds, "one minute", 60.0)


if __name__ == "__main__":
    print_rows(rows())
