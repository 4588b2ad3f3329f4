"""The kernel QP solver: its answers against DAQP's, and its C against DAQP and OSQP's C.

The timed problem is that of six masses on springs with three forces, over ten samples: 30 variables
and 90 two-sided rows. Every solver replays one closed-loop run, each solve warm from the last, and
a step's time is the least of several replays. Ours and OSQP's are built with `gcc -O3`, and include
taking in the new vectors. DAQP's is the time that its own C reports, which leaves that out.
"""

import ctypes
import subprocess
import tempfile
from collections import Counter
from pathlib import Path

from _timing import Row, print_rows

# isort: split
import daqp
import numpy as np
import osqp
from scipy import sparse

from optctl import LinearSystem, Ports, export_c
from optctl.laws import Law, LawController, compiled, copy, kernel
from optctl.solvers import CONFLICT, SOLVED, DenseQp, QuadraticProgram

PROBLEMS, STEPS, REPLAYS = 10_000, 600, 30
ROUNDING = 64 * 4e-13  # the most that `DenseQp` promises to miss a row by, relative to the solution
DRIVER = """
#include <time.h>
%s
void run(const double *data, double *x, double *seconds, long steps)
{
    struct timespec a, b;
    START;
    for (long k = 0; k < steps; k++, data += 210, x += 30) {
        clock_gettime(CLOCK_MONOTONIC, &a);
        STEP;
        clock_gettime(CLOCK_MONOTONIC, &b);
        seconds[k] = (double)(b.tv_sec - a.tv_sec) + 1e-9 * (double)(b.tv_nsec - a.tv_nsec);
    }
}
"""
OURS = """
#include "controller.h"
static controller_state state;
#define START controller_reset(&state, 0, 0, 0, 0)
#define STEP controller_step(&state, data, 0, 0, x)
"""
THEIRS = """
#include "osqp.h"
#include "workspace.h"
#define START osqp_cold_start(&solver)
#define STEP osqp_update_data_vec(&solver, data, data + 30, data + 120); osqp_solve(&solver); \\
    for (int j = 0; j < 30; j++) x[j] = solver.solution->x[j]
"""


def random_problems():
    """Yield problems with repeated, dependent and nearly parallel rows that meet in one point."""
    for seed in range(PROBLEMS // 5):
        rng = np.random.default_rng(seed)
        n, m = rng.integers(1, 31), rng.integers(1, 91)
        root, A = rng.normal(size=(n + 2, n)), rng.normal(size=(m, n))
        for i in rng.choice(m, m // 3):
            j, k = rng.choice(m, 2)
            A[i] = A[j] + rng.choice([0.0, 1e-4, 1e-2, 1.0]) * A[k]
        vectors = []
        for shift in (0.0, 0.0, 0.3, 0.0, 0.01):  # a shift may leave no solution
            values = A @ rng.normal(size=n) + shift * rng.normal(size=m)
            below, above = rng.choice([0.0, 0.5, 2.0, 1e30], (2, m), p=[0.15, 0.3, 0.3, 0.25])
            vectors.append((5 * rng.normal(size=n), values - below, values + above))
        units = [10 ** (rng.uniform(-6, 6, size) * (seed % 2)) for size in (n, m)]
        yield root.T @ root, A, vectors, units


def is_optimal(P, A, q, bounds, x, y):
    """Return whether `x` and its multipliers meet the optimality conditions, but for rounding."""
    below, above = (A @ x - bounds) * [[1], [-1]] / np.linalg.norm(A, axis=1) / np.linalg.norm(x)
    gap = np.where(y > 0, above, np.where(y < 0, below, 0.0))
    terms = np.abs(P) @ np.abs(x) + np.abs(q) + np.abs(y) @ np.abs(A)
    gradient = np.abs(P @ x + q + y @ A).max() / terms.max()
    return max(-below.min(), -above.min(), gap.max(), gradient) <= ROUNDING


def agreement():
    """DAQP gets each problem in plain units; for half of them, ours span twelve decades.

    Where the two differ, no third solver can judge a solution: on such rows, passing a bound by
    1e-9 can move the answer by several percent. So the optimality conditions decide.
    """
    errors, counts = [], Counter()
    for P, A, vectors, (columns, rows) in random_problems():
        qp = DenseQp(P * np.outer(columns, columns), A * np.outer(rows, columns))
        solve, y = compiled(qp, "solve"), np.zeros(len(A))
        for q, lower, upper in vectors:
            bounds = np.where(np.abs([lower, upper]) < 1e29, [lower, upper], [[-np.inf], [np.inf]])
            qp.q[:], (qp.lower[:], qp.upper[:]) = q * columns, bounds * rows
            outcome, (x, _, flag, _) = solve(), daqp.solve(P, q, A, upper, lower, primal_tol=1e-11)
            error = np.abs(qp.x * columns - x).max() / (1 + np.abs(x).max()) if flag > 0 else np.inf
            if outcome == SOLVED and error < 1e-6:
                errors.append(error)
            elif outcome == CONFLICT and flag < 0:
                counts["infeasible"] += 1
            elif outcome == SOLVED:
                qp.write_multipliers(y)
                is_right = is_optimal(P, A, q, bounds, qp.x * columns, y * rows)
                counts["optimal" if is_right else "wrong"] += 1
            else:
                counts["wrong" if outcome == CONFLICT else "unsolved"] += 1
    print(
        f"Of {PROBLEMS:,} problems, {len(errors):,} have DAQP's solution (worst error "
        f"{max(errors):.1e}), and both call {counts['infeasible']:,} infeasible. Of the rest, ours "
        f"meets the optimality conditions on {counts['optimal']}, is wrong on {counts['wrong']}, "
        f"and gives up on {counts['unsolved']}.\n"
    )
    assert not counts["wrong"]


def masses():
    """Return `P`, `A`, a row of `q`, `lower` and `upper` for each step of a run, and its plans."""
    springs = np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6)
    forces = np.eye(6)[:, [0, 2, 3]] - np.eye(6)[:, [1, 4, 5]]
    A = np.block([[np.zeros((6, 6)), np.eye(6)], [springs, np.zeros((6, 6))]])
    plant = LinearSystem(A, np.vstack([0 * forces, forces])).discretize(0.5)
    free, forced = [np.eye(12)], [np.zeros((12, 30))]
    for k in range(10):
        free.append(plant.A @ free[-1])
        forced.append(plant.A @ forced[-1] + plant.B @ np.eye(3, 30, 3 * k))
    F, G = np.vstack(free[1:]), np.vstack(forced[1:])
    places = np.arange(120) % 12 < 6
    P, rows = G.T @ G + np.eye(30), np.vstack([np.eye(30), G[places]])
    program, rng = QuadraticProgram(P, rows), np.random.default_rng(0)
    x, data, plans = np.zeros(12), [], []
    while len(data) < STEPS:
        pushed = x + np.append(np.zeros(6), rng.uniform(-0.5, 0.5, 6))
        shift, widths = np.pad(F[places] @ pushed, (30, 0)), np.repeat([0.5, 3.0], [30, 60])
        vectors = G.T @ F @ pushed, -widths - shift, widths - shift
        if (result := program.solve(*vectors)).status == "optimal":
            data.append(np.concatenate(vectors))
            plans.append(result.x)
            x = plant.A @ pushed + plant.B @ result.x[:3]
    return P, rows, np.array(data), np.array(plans)


class Solving(Law):
    qp: DenseQp

    @kernel
    def reset(self) -> None:
        self.qp.reset()

    @kernel
    def sample(self) -> int:  # the solver itself checks that the data is finite
        copy(self.r, self.qp.q)
        copy(self.r[30:], self.qp.lower)
        copy(self.r[120:], self.qp.upper)
        outcome = self.qp.solve()
        copy(self.qp.x, self.u)
        return outcome


def in_c(folder, macros, data):
    """Build the C in a folder with the driver, and yield each replay's solutions and times."""
    Path(folder, "driver.c").write_text(DRIVER % macros)
    sources = [*Path(folder).glob("*.c"), *Path(folder).glob("src/*.c")]
    includes = [f"-I{folder}/{part}" for part in (".", "inc/public", "inc/private")]
    flags = ["-O3", "-shared", "-fPIC", "-fno-semantic-interposition", "-o", f"{folder}/run.so"]
    kept = [source for source in sources if source.name != "emosqp.c"]
    subprocess.run(["gcc", *flags, *includes, *kept, "-lm"], check=True)
    run = ctypes.CDLL(f"{folder}/run.so").run
    for _ in range(REPLAYS):
        x, seconds = np.zeros((STEPS, 30)), np.zeros(STEPS)
        run(data.ctypes, x.ctypes, seconds.ctypes, ctypes.c_long(STEPS))
        yield x, seconds


def by_kernel(P, A, data, folder):
    names = [f"s{i}" for i in range(240)]
    ports = Ports(tuple(names[30:]), (), tuple(names[:30]))
    export_c(LawController(ports, 1.0, Solving(qp=DenseQp(P, A))), folder)
    return in_c(folder, OURS, data)


def by_osqp(P, A, data, folder):
    solver, (q, lower, upper) = osqp.OSQP(), np.split(data[0], [30, 120])
    settings = {"eps_abs": 1e-5, "eps_rel": 1e-5, "verbose": False}
    solver.setup(sparse.csc_matrix(P), q, sparse.csc_matrix(A), lower, upper, **settings)
    solver.codegen(str(folder), force_rewrite=True, extension_name=None)
    return in_c(folder, THEIRS, data)


def by_daqp(P, A, data, folder):
    for _ in range(REPLAYS):
        model, (q, lower, upper) = daqp.Model(), np.split(data[0], [30, 120])
        model.setup(P, q, A, upper, lower)
        results = []
        for q, lower, upper in zip(*np.hsplit(data, [30, 120]), strict=True):
            model.update(None, q, None, upper, lower)
            x, _, _, info = model.solve()
            results.append((x.copy(), info["solve_time"]))
        yield map(np.array, zip(*results, strict=True))


def speeds():
    P, A, data, plans = masses()
    tolerances = {by_kernel: 1e-9, by_daqp: 1e-5, by_osqp: 1e-2}
    times = dict.fromkeys(tolerances, np.inf)
    with tempfile.TemporaryDirectory() as folder:
        runs = {by: by(P, A, data, Path(folder, by.__name__)) for by in tolerances}
        for by in [*tolerances] * REPLAYS:  # in turns, so that all meet the same load
            solutions, seconds = next(runs[by])
            np.testing.assert_allclose(solutions, plans, atol=tolerances[by])
            times[by] = np.minimum(times[by], seconds)
    for replays, peer in ((by_daqp, "DAQP's core"), (by_osqp, "OSQP's generated C")):
        for job, pick in (("median", np.median), ("worst", np.max)):
            ours, theirs = pick(times[by_kernel]), pick(times[replays])
            yield Row(f"six masses in C, {job} solve", ours, peer, theirs)


if __name__ == "__main__":
    agreement()
    print_rows(speeds())
