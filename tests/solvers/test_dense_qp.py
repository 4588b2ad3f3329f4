"""The kernel solver against DAQP and against known answers; as machine code, and as C in float."""

import ctypes
import shutil
import subprocess

import daqp
import numpy as np
import pytest

from optctl import Ports, export_c
from optctl._core.errors import InputError, SizeLimitError
from optctl.laws import Law, LawController, Matrix, State, compiled, copy, kernel
from optctl.solvers import CONFLICT, SOLVED, UNSOLVED, DenseQp, QuadraticProgram, VaryingQp


def matrices(rng, n, m):
    """Return a cost and rows, of which some are repeated, some sums and some nearly parallel."""
    root, A = rng.normal(size=(n + 2, n)), rng.normal(size=(m, n))
    for i in rng.choice(m, m // 3):
        j, k = rng.choice(m, 2)
        A[i] = A[j] + rng.choice([0.0, 1e-3, 1.0]) * A[k]
    return root.T @ root, A


def vectors(rng, A, shift=0.0):
    """Return `q` and bounds, many of which meet in one point. A shift may leave no solution."""
    m, n = A.shape
    values = A @ rng.normal(size=n) + shift * rng.normal(size=m)
    below, above = rng.choice([0.0, 0.5, 2.0, np.inf], (2, m), p=[0.15, 0.3, 0.3, 0.25])
    return 5 * rng.normal(size=n), values - below, values + above


def by_daqp(P, A, q, lower, upper):
    bounds = np.clip([upper, lower], -1e30, 1e30)
    x, _, flag, _ = daqp.solve(P, q, A, *bounds, primal_tol=1e-10)
    return x if flag > 0 else None


def solved(qp, q, lower, upper):
    qp.q[:], qp.lower[:], qp.upper[:] = q, lower, upper
    return compiled(qp, "solve")()


@pytest.mark.parametrize("spread", [0, 6])
def test_warm_solves_agree_with_daqp_in_any_units(spread):
    rng, outcomes = np.random.default_rng(spread), []
    for _ in range(60):
        n, m = rng.integers(1, 14), rng.integers(1, 40)
        P, A = matrices(rng, n, m)
        columns, rows = (10 ** rng.uniform(-spread, spread, size) for size in (n, m))
        qp = DenseQp(P * np.outer(columns, columns), A * np.outer(rows, columns))
        for shift in (0.0, 0.0, 0.5, 0.0, 0.1):
            q, lower, upper = vectors(rng, A, shift)
            outcomes.append(solved(qp, q * columns, lower * rows, upper * rows))
            expected = by_daqp(P, A, q, lower, upper)
            assert outcomes[-1] == (SOLVED if not shift or expected is not None else CONFLICT)
            if expected is not None:
                np.testing.assert_allclose(qp.x * columns, expected, atol=1e-6)
    assert outcomes.count(CONFLICT) > 30


def test_a_soft_row_is_a_row_with_a_slack_variable():
    rng = np.random.default_rng(2)
    for _ in range(30):
        P, A = matrices(rng, 4, 15)
        qp = DenseQp(P, A, soft=15)
        for _ in range(4):
            qp.give[:] = np.append(0, 10 ** rng.uniform(-3.5, 0, 14))
            q, lower, upper = vectors(rng, A, 1.0)
            whole = np.block([[P, np.zeros((4, 15))], [np.zeros((15, 4)), np.eye(15)]])
            program = QuadraticProgram(whole, np.hstack([A, np.diag(qp.give)]), "daqp")
            expected = program.solve(np.pad(q, (0, 15)), lower, upper)
            assert solved(qp, q, lower, upper) == SOLVED
            np.testing.assert_allclose(qp.x, expected.x[:4], atol=1e-6)


def test_an_unchanged_problem_takes_no_iteration_and_a_limit_on_them_holds():
    rng = np.random.default_rng(3)
    P, A = matrices(rng, 10, 12)
    data, qp, hurried = vectors(rng, A), DenseQp(P, A), DenseQp(P, A, iterations=2)
    assert (solved(qp, *data), qp.iterations > 2) == (SOLVED, True)
    assert (solved(qp, *data), qp.iterations) == (SOLVED, 0)
    assert (solved(hurried, *data), hurried.x.any()) == (UNSOLVED, False)


@np.errstate(invalid="ignore")
def test_bad_data_gives_no_solution_and_leaves_no_trace():
    qp = VaryingQp(np.eye(2), 2)
    good = [-3.0, -3.0], -np.inf, [1.0, 0.0]
    for bad in (np.nan, np.inf):
        qp.set_row(0, np.array([bad, 1.0]))
        assert solved(qp, *good) == UNSOLVED
        qp.set_row(0, np.ones(2))
        assert solved(qp, [bad, 0.0], *good[1:]) == UNSOLVED
    assert solved(qp, good[0], np.nan, 1.0) == UNSOLVED
    assert solved(qp, good[0], 2.0, 1.0) == solved(qp, *good[:2], [1.0, -1e-9]) == CONFLICT
    assert not qp.set_hessian(np.ones((2, 2)))
    assert solved(qp, *good) == UNSOLVED
    assert qp.set_hessian(np.eye(2))
    assert (solved(qp, *good), qp.x.tolist()) == (SOLVED, pytest.approx([0.5, 0.5]))
    with pytest.raises(InputError, match="not convex"):
        DenseQp([[1.0, 2.0], [2.0, 1.0]], np.eye(2))
    with pytest.raises(SizeLimitError, match="too many"):
        DenseQp(np.eye(2), np.zeros((7000, 2)), soft=7000)


class Solving(Law):
    """Reads `P`, `A`, `q` and the bounds from `r`, and writes the solution and the outcome."""

    qp: VaryingQp
    P: State[Matrix]

    @kernel
    def reset(self) -> None:
        self.qp.reset()

    @kernel
    def step(self) -> int:
        qp, n, m = self.qp, len(self.P), len(self.qp.lower)
        for i in range(n):
            copy(self.r[i * n :], self.P[i])
        qp.set_hessian(self.P)
        for i in range(m):
            qp.set_row(i, self.r[(n + i) * n :])
        copy(self.r[(n + m) * n :], qp.q)
        copy(self.r[(n + m + 1) * n :], qp.lower)
        copy(self.r[(n + m + 1) * n + m :], qp.upper)
        self.u[n] = qp.solve()
        copy(qp.x, self.u[:n])
        return 0


@pytest.mark.parametrize("precision", ["python", "double", "float"])
def test_new_matrices_at_each_sample(precision, tmp_path):
    n, m, rng = 6, 16, np.random.default_rng(4)
    names = [f"s{i}" for i in range((n + m + 1) * n + 2 * m + n + 1)]
    law = Solving(qp=VaryingQp(np.eye(n), m), P=np.eye(n))
    controller = LawController(Ports(tuple(names[n + 1 :]), (), tuple(names[: n + 1])), 1.0, law)
    step = _in_c(controller, precision, tmp_path) if precision != "python" else controller.step
    errors = []
    for k in range(300):
        P, A = matrices(rng, n, m)
        A[k % m] *= k % 2
        q, lower, upper = vectors(rng, A, 0.3 * (k % 3 == 0))
        lower, upper = np.clip([lower - 1e-3, upper + 1e-3], -1e31, 1e31)
        *x, outcome = step(np.concatenate([P.ravel(), A.ravel(), q, lower, upper]), None)
        expected = by_daqp(P, A, q, lower, upper)
        assert outcome == (CONFLICT if expected is None else SOLVED)
        errors += [] if expected is None else [np.abs(x - expected).max()]
    assert 200 <= len(errors) < 290
    assert max(errors) < (2e-3 if precision == "float" else 1e-8)


def _in_c(controller, precision, folder):
    if not shutil.which("gcc"):
        pytest.skip("needs gcc")
    code = export_c(controller, folder, precision=precision)
    flags = "-std=c99 -Wall -Wextra -Werror -pedantic -Wdouble-promotion -O1 -shared -fPIC".split()
    subprocess.run(["gcc", *flags, "-o", folder / "qp.so", *code.sources, "-lm"], check=True)
    library, state = ctypes.CDLL(str(folder / "qp.so")), np.full(code.state_bytes, 0x7F, np.uint8)
    library.controller_reset(state.ctypes, None, None, None, None)

    def step(r, _):
        r = r.astype(np.float32 if precision == "float" else float)
        u = np.zeros(len(controller.ports.outputs), r.dtype)
        library.controller_step(state.ctypes, r.ctypes, None, None, u.ctypes)
        return u

    return step
