import copy
import json
import pickle
import signal

import daqp
import numpy as np
import osqp
import pytest
import scipy.io
import scipy.sparse

from optctl._core.errors import InputError
from optctl.solvers import QuadraticProgram
from optctl.solvers._qp_checks import is_optimal_dense, proves_conflict

both = pytest.mark.parametrize("solver", ["daqp", "osqp", "kernel"])


def published_problems(folder):
    for name, facts in json.loads((folder / "index.json").read_text())["files"].items():
        if name.endswith(".mat"):
            file = scipy.io.loadmat(folder / name)
            q, r, low, high = (file[key].astype(float).ravel() for key in "qrlu")
            low[low <= -1e20], high[high >= 1e20] = -np.inf, np.inf
            yield name, file["P"], q, r[0], file["A"], low, high, facts["published_cost"]
        else:
            file = np.load(folder / name)
            yield name, file["P"], file["q"], 0, file["G"], None, file["h"], facts["computed_cost"]


@pytest.mark.parametrize("solver", ["auto", "daqp", "osqp", "kernel"])
def test_meets_the_costs_of_the_public_problems(shared_data, solver):
    problems = list(published_problems(shared_data / "qp"))
    assert len(problems) == 15
    for name, P, q, constant, A, lower, upper, cost in problems:
        result = QuadraticProgram(P, A, solver).solve(q, lower, upper)
        assert result.status == "optimal", (name, result.message)
        x = result.x
        assert x @ (P @ x) / 2 + q @ x + constant == pytest.approx(cost, rel=1e-6), name


def known_problem(rng, P, A):
    """Choose a solution and its multipliers, and return the data that they are optimal for."""
    m, n = A.shape
    x, y = rng.normal(size=n), np.zeros(m)
    y[rng.choice(m, n // 2, replace=False)] = rng.normal(size=n // 2)
    lower, upper = (
        A @ x - rng.uniform(0.1, 1, m) * (y >= 0),
        A @ x + rng.uniform(0.1, 1, m) * (y <= 0),
    )
    lower[(y >= 0) & (rng.random(m) < 0.3)] = -np.inf
    fixed = (y != 0) & (rng.random(m) < 0.3)
    lower[fixed] = upper[fixed] = (A @ x)[fixed]
    return x, y, (-P @ x - A.T @ y, lower, upper)


def matrices(rng, n=6, m=20):
    root = rng.normal(size=(2 * n, n))
    return root.T @ root, rng.normal(size=(m, n))


@both
@pytest.mark.parametrize("spread", [0, 6])
def test_warm_solves_find_known_answers_in_any_units(solver, spread):
    rng = np.random.default_rng(0)
    P, A = matrices(rng)
    columns, rows = (10 ** rng.uniform(-spread, spread, size) for size in (6, 20))
    program = QuadraticProgram(P * np.outer(columns, columns), A * np.outer(rows, columns), solver)
    for _ in range(40):
        x, y, (q, lower, upper) = known_problem(rng, P, A)
        size = 10 ** rng.uniform(-spread, spread)
        result = program.solve(q * columns * size, lower * rows * size, upper * rows * size)
        np.testing.assert_allclose(result.x * columns / size, x, atol=1e-6)
        np.testing.assert_allclose(result.multipliers * rows / size, y, atol=1e-4)


@both
def test_a_run_repeats_exactly_after_reset_and_in_copies(solver):
    rng = np.random.default_rng(1)
    P, A = matrices(rng)
    data = [known_problem(rng, P, A)[2] for _ in range(5)]
    program = QuadraticProgram(scipy.sparse.csc_array(P), scipy.sparse.csr_matrix(A), solver)
    first = [program.solve(*vectors).x for vectors in data]
    others = [copy.deepcopy(program), pickle.loads(pickle.dumps(program)), program]
    program.reset()
    for other in others:
        np.testing.assert_array_equal([other.solve(*vectors).x for vectors in data], first)


@both
def test_says_infeasible_and_recovers(solver):
    program = QuadraticProgram(np.eye(2), [[1.0, 1.0], [-1.0, -1.0], [0.0, 0.0]], solver)
    q = np.array([-3.0, -3.0])
    for upper in ([1, -2, 1], [1, 1, -1e-3], [-np.inf, 1, 1]):
        result = program.solve(q, None, np.array(upper, float))
        assert (result.status, result.x.size) == ("infeasible", 0)
        assert program.solve(q, None, np.ones(3)).x == pytest.approx([0.5, 0.5])
    assert program.solve(q, np.array([2.0, -9, 0]), np.ones(3)).status == "infeasible"
    assert program.solve(q, None, None).x == pytest.approx([3, 3])


@both
def test_a_far_reference_does_not_loosen_the_rows(solver):
    program = QuadraticProgram(np.eye(2), [[1.0, 0.0], [1.0, 1e-3], [0.0, -1.0]], solver)
    result = program.solve(np.array([-1e6, 0.0]), None, np.array([1.0, 0.9999, 0.0]))
    assert result.x == pytest.approx([0.9999, 0], abs=2e-6)


@both
def test_failures_are_never_called_optimal(solver):
    rng = np.random.default_rng(2)
    P, A = matrices(rng, 20, 60)
    q, lower, upper = known_problem(rng, P, A)[2]
    result = QuadraticProgram(P, A, solver, iterations=2).solve(q, lower, upper)
    assert (result.status, "iterations" in result.message) == ("failed", True)
    program = QuadraticProgram(P, A, solver)
    assert program.solve(q * np.nan, lower, upper).status == "failed"
    assert program.solve(q, lower, upper * np.nan).status == "failed"
    unbounded = QuadraticProgram([[0.0]], [[1.0]], solver).solve(np.ones(1), None, np.ones(1))
    assert unbounded.status == "failed"


@both
def test_no_rows(solver):
    program = QuadraticProgram([[2.0]], np.zeros((0, 1)), solver)
    for q in (1.0, -3.0, 0.0):
        assert program.solve(np.array([q]), None, None).x == pytest.approx([-q / 2])


@pytest.mark.parametrize(
    ("x", "y", "optimal"),
    [
        (1, 1, True),
        (2, 0, False),
        (0.5, 1.5, False),
        (1, 0.5, False),
        (-1, 3, False),
        (np.nan, 1, False),
        (1, np.nan, False),
    ],
)
def test_the_check_refuses_each_kind_of_wrong_answer(x, y, optimal):
    data = np.array([-2.0, -1.0, 1.0])  # minimize (x - 2)^2 / 2 within -1 .. 1
    assert (
        is_optimal_dense(
            data,
            np.array([x], float),
            np.array([y], float),
            np.ones((2, 1)),
            np.array([[0, 1]] * 2),
        )
        is optimal
    )


@both
@pytest.mark.parametrize("angle", [1e-4, 1e-6, 1e-8])
def test_rows_at_a_small_angle_are_not_taken_for_a_conflict(solver, angle):
    program = QuadraticProgram(np.eye(2), [[1.0, angle], [-1.0, angle]], solver)
    result = program.solve(np.zeros(2), None, np.array([-1.0, -1.0]))
    assert result.x * [1, angle] == pytest.approx([0, -1], abs=1e-6)


def test_a_variable_without_a_cost_goes_as_far_as_it_must():
    program = QuadraticProgram(np.diag([1.0, 0.0]), [[1.0, -1e-6]])
    result = program.solve(np.array([-1.0, 0.0]), None, np.zeros(1))
    assert result.x[0] == pytest.approx(1, abs=1e-6)


@both
@pytest.mark.parametrize("claim", ["infeasible", "optimal"])
def test_a_false_verdict_is_overruled_by_the_next_solver(monkeypatch, solver, claim):
    solve = osqp.OSQP.solve

    class Mistaken(daqp.Model):
        def solve(self):
            x, value, _, info = super().solve()
            return x + 1e-8, value, 1 if claim == "optimal" else -1, info

    def mistaken(model, raise_error):
        result = solve(model, raise_error=raise_error)
        result.info.status = "solved" if claim == "optimal" else "primal infeasible"
        result.x = result.x + 1e-8
        return result

    monkeypatch.setattr(daqp, "Model", Mistaken)
    monkeypatch.setattr(osqp.OSQP, "solve", mistaken)
    rng = np.random.default_rng(3)
    P, A = matrices(rng)
    x, _, data = known_problem(rng, P, A)
    assert QuadraticProgram(P, A, solver).solve(*data).x == pytest.approx(x, abs=1e-10)


@pytest.mark.parametrize(
    ("y", "upper", "proves"),
    [
        ([1, 1], [1, -2], True),
        ([1, 1], [1, -1], False),  # the rows meet in a point
        ([1, 1.001], [1, -2], False),  # they do not cancel
        ([-1, -1], [1, -2], False),  # they have no lower bounds
        ([0, 0], [1, -2], False),
        ([1, np.nan], [1, -2], False),
    ],
)
def test_the_check_refuses_each_kind_of_wrong_proof(y, upper, proves):
    data, y = np.array([0, -1e30, -1e30, *upper]), np.array(y, float)
    assert proves_conflict(data, y, y @ [[1], [-1]]) is proves


def test_auto_picks_by_size_and_sparsity():
    large = scipy.sparse.eye_array(2000)
    assert QuadraticProgram(large, large).solver == "osqp"
    assert QuadraticProgram(np.eye(80), np.eye(80)).solver == "daqp"


def test_bad_input():
    with pytest.raises(InputError, match="did you mean 'osqp'"):
        QuadraticProgram([[1.0]], [[1.0]], "ospq")
    with pytest.raises(InputError, match="not symmetric"):
        QuadraticProgram([[1.0, 0.5], [0.0, 1.0]], np.eye(2))
    with pytest.raises(InputError, match="shapes"):
        QuadraticProgram(np.eye(2), np.eye(2)).solve(np.ones(2), None, np.ones(3))


def test_an_interrupt_that_osqp_catches_is_passed_on(monkeypatch):
    solve = osqp.OSQP.solve

    def interrupted(solver, raise_error):
        result = solve(solver, raise_error=raise_error)
        result.info.status = "interrupted"
        return result

    monkeypatch.setattr(osqp.OSQP, "solve", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            QuadraticProgram(np.eye(2), [[1, 1]], "osqp").solve(-np.ones(2), None, np.ones(1))
    finally:
        signal.signal(signal.SIGINT, before)
