"""Building an explicit MPC, against PPOPT on the same QP.

optctl's time is that of `make_explicit`, with the search tree and the check against the QP. PPOPT
builds no tree. It runs three of its serial algorithms, on GLPK and DAQP, and its best time counts.
Both laws are compared with each other at random points.
"""

import contextlib
import io
import signal

from _timing import Row, cpu_seconds, print_rows

# isort: split
import numpy as np
from ppopt.mp_solvers.solve_mpqp import mpqp_algorithm, solve_mpqp
from ppopt.mpqp_program import MPQP_Program
from ppopt.solver import Solver

from optctl import MPC, LinearSystem, make_explicit

A, B = np.array([[1, 0.3], [0, 1]]), np.array([[0.045], [0.3]])
COUPLED = np.kron(np.eye(2), A) + 0.1 * (np.eye(4, k=1) * [0, 0, 1, 0] - np.eye(4, k=-3))
PROBLEMS = {
    **{f"double integrator, horizon {N}": (A, B, N, [10.0, 3]) for N in (5, 10)},
    "four states, horizon 3": (COUPLED, np.kron(np.eye(2), B), 3, [5.0, 2, 5, 2]),
}
INPUT_WEIGHT = 0.1
LONGEST = 60  # seconds for one run of the peer
ALGORITHMS = ("geometric", "graph", "combinatorial_graph")


def controller(A, B, horizon, reach):
    system = LinearSystem(A, B, dt=0.3)
    sizes = dict(zip(system.states, reach, strict=True)) | dict.fromkeys(system.inputs, 1)
    limits = [f"abs({name}) <= {size}" for name, size in sizes.items()]
    weights = {"output_weight": 1, "move_weight": 0, "input_weight": INPUT_WEIGHT}
    mpc = MPC(system, horizon=horizon, limits=limits, feedback="state", **weights)
    return mpc, {name: (-size, size) for name, size in sizes.items()}


def theirs(A, B, horizon, reach, algorithm):
    (n, m), steps = B.shape, range(horizon)
    powers = [np.linalg.matrix_power(A, k) for k in range(horizon + 1)]
    free = np.vstack(powers[1:])
    forced = np.block([[powers[abs(i - j)] @ B * (i >= j) for j in steps] for i in steps])
    own, none = np.eye(horizon * m), np.zeros((horizon * m, n))
    bounds = np.append(np.tile(reach, 2 * horizon), np.ones(2 * horizon * m))
    with contextlib.redirect_stdout(io.StringIO()):
        program = MPQP_Program(
            A=np.vstack([forced, -forced, own, -own]),
            b=bounds[:, None],
            c=np.zeros((len(own), 1)),
            H=forced.T @ free,
            Q=forced.T @ forced + INPUT_WEIGHT * own,
            A_t=np.vstack([np.eye(n), -np.eye(n)]),
            b_t=np.tile(reach, 2)[:, None],
            F=np.vstack([-free, free, none, none]),
            solver=Solver({"lp": "glpk", "qp": "daqp"}),
        )
        return solve_mpqp(program, getattr(mpqp_algorithm, algorithm))


class TooSlow(BaseException):
    """Ends a run. PPOPT would catch an `Exception`."""


def give_up(*_):
    raise TooSlow


def fastest(problem):
    """Return PPOPT's best time, with its solution and its algorithm. A slower one is cut short."""
    signal.signal(signal.SIGPROF, give_up)
    runs = []
    for algorithm in ALGORITHMS:
        signal.setitimer(signal.ITIMER_PROF, min((run[0] for run in runs), default=LONGEST))
        with contextlib.suppress(TooSlow):
            runs.append((*cpu_seconds(lambda a=algorithm: theirs(*problem, a), 1), algorithm))
        signal.setitimer(signal.ITIMER_PROF, 0)
    return min(runs, key=lambda run: run[0], default=(LONGEST, None, ""))


def rows():
    theirs(A, B, 2, [10.0, 3], ALGORITHMS[0])  # which compiles
    for name, problem in PROBLEMS.items():
        given = controller(*problem)
        seconds, law = cpu_seconds(lambda g=given: make_explicit(*g))
        (best, solution, algorithm), reach = fastest(problem), np.array(problem[-1])
        job = f"{name}, {len(law.regions)} regions"
        if solution is None:
            yield Row(job, seconds, "PPOPT, not finished", best)
            continue
        for x in np.random.default_rng(0).uniform(-reach, reach, (200, len(reach))):
            u, plan = law.step(0 * x, x), solution.evaluate(x[:, None])
            assert plan is None or np.allclose(u, plan[: len(u), 0], atol=1e-5)
        peer = f"PPOPT ({algorithm}), {len(solution.critical_regions)} regions"
        yield Row(job, seconds, peer, best)


if __name__ == "__main__":
    print_rows(rows())
