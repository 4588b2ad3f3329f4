import itertools

import highspy
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from optctl import SolverError
from optctl.solvers import _highs, _region, essential_rows, solve_lp, support_points, support_values

SQUARE = np.vstack([np.eye(2), -np.eye(2)])
seeds = st.integers(0, 2**32 - 1)


def maximum(direction, A, b):
    result = scipy.optimize.linprog(-direction, A, b, bounds=(None, None))
    return -result.fun if result.status == 0 else np.inf


def random_rows(seed):
    """Rows around the origin: often unbounded, with whole lines, twins and degenerate vertices."""
    generator = np.random.default_rng(seed)
    shape = generator.integers(1, 25), generator.integers(1, 6)
    A = generator.integers(-2, 3, shape) * 1.0 if seed % 2 else generator.normal(size=shape)
    if seed % 5 == 0:
        A[:, 0] = A[:, -1]
    return A, generator.integers(1, 4, len(A)) * 1.0, generator


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_optimum_with_its_multipliers(form):
    c, A_eq = np.array([1.0, 2.0]), np.array([[1.0, -1.0]])
    result = solve_lp(c, form(SQUARE), np.ones(4), A_eq=form(A_eq), b_eq=[0.5])
    assert (result.status, result.value) == ("optimal", pytest.approx(-2.5))
    assert result.x == pytest.approx([-0.5, -1])
    assert result.multipliers == pytest.approx([0, 0, 0, 3])


@pytest.mark.parametrize(("c", "b"), [([np.nan, 1], [1, 1, 1, 1]), ([1, 1], [1, 1, np.nan, 1])])
def test_a_nan_is_never_called_optimal(c, b):
    with pytest.raises(SolverError, match="overflow"):
        solve_lp(c, SQUARE, b)


def test_infeasible_names_the_rows_that_conflict():
    result = solve_lp([0, 0], SQUARE, [1, 1, -2, 1])
    assert result.status == "infeasible"
    assert np.flatnonzero(result.multipliers).tolist() == [0, 2]


def test_zero_row_with_a_negative_bound_is_infeasible():
    assert solve_lp([1, 0], [[0, 0]], [-1], lower=0).status == "infeasible"


def test_unbounded_gives_a_ray():
    result = solve_lp([1, 2], SQUARE[:2], [1, 1])
    assert (result.status, result.value) == ("unbounded", -np.inf)
    assert (SQUARE[:2] @ result.ray <= 0).all()
    assert result.ray @ [1, 2] < 0


@pytest.mark.parametrize("point", [[-1.5, -1.0], [0.0, 0.0], [np.nan, 0.0]])
def test_a_wrong_answer_from_the_solver_is_not_passed_on(monkeypatch, point):
    def run(program, settings):
        return "kOptimal", np.resize(point, len(program.c)), np.zeros(len(program.low))

    monkeypatch.setattr(_highs.Program, "run", run)
    with pytest.raises(SolverError, match="passed the checks"):
        solve_lp([1, 2], SQUARE, np.ones(4))


@settings(max_examples=30)
@given(seeds)
def test_supports_match_scipy(seed):
    A, b, generator = random_rows(seed)
    directions = np.vstack([A[:2], generator.normal(size=(2, A.shape[1]))])
    values, points = support_points(A, b, directions, np.zeros(A.shape[1]))
    assert values == pytest.approx([maximum(d, A, b) for d in directions], rel=1e-8)
    assert (points @ A.T <= b + 1e-8).all()
    finite = np.isfinite(values)
    assert (points * directions).sum(axis=1)[finite] == pytest.approx(values[finite])


@settings(max_examples=25)
@given(seeds)
def test_essential_rows_match_scipy_in_any_units_and_place(seed):
    A, b, generator = random_rows(seed)
    keep = np.ones(len(A), dtype=bool)
    for i in reversed(range(len(A))):
        relaxed = b + (np.arange(len(A)) == i)
        keep[i] = maximum(A[i], A[keep], relaxed[keep]) > b[i] + 1e-9
    rows, units = (10.0 ** generator.uniform(-6, 6, size) for size in A.shape)
    center = generator.normal(size=A.shape[1]) * 1e3
    found = essential_rows(A * rows[:, None] / units, (b + A @ center) * rows, center * units)
    assert found.tolist() == np.flatnonzero(keep).tolist()


def test_cross_polytope_among_its_touching_rows():
    A = np.array(list(itertools.product([-1.0, 0.0, 1.0], repeat=6)))
    kept = essential_rows(A, np.ones(len(A)), np.zeros(6))
    assert kept.tolist() == np.flatnonzero(A.all(axis=1)).tolist()


def test_a_side_very_far_away_is_kept():
    A, b = np.vstack([SQUARE, [1, 0]]), np.array([1e10, 1, 1, 1, 2e10])
    assert essential_rows(A, b, np.zeros(2)).tolist() == [0, 1, 2, 3]
    assert support_values(A, b, SQUARE[:1], np.zeros(2)) == pytest.approx([1e10])


def test_highs_decides_where_the_fast_method_gives_up(monkeypatch):
    monkeypatch.setattr(_region, "bracket", lambda *arguments: (0.0, np.inf))
    A, b = np.vstack([SQUARE, [1, 1], [1, 0.1], [1, -1]]), np.array([1, 1, 1, 1, 2, 1.09, 3])
    assert essential_rows(A, b, np.zeros(2)).tolist() == [0, 1, 2, 3, 5]
    assert support_values(A, b, np.ones((1, 2)), np.zeros(2)) == pytest.approx([1.99])


def test_highs_finds_the_few_rows_that_matter_among_many(monkeypatch):
    A = np.random.default_rng(0).normal(size=(3000, 3))
    A[:, 0] = np.abs(A[:, 0])
    A[1234] = [-1e-3, 0, 0]  # the one row that closes the set
    directions = np.array([[-1.0, 0, 0], [1, 2, 3]])
    monkeypatch.setattr(_region, "bracket", lambda *arguments: (0.0, np.inf))
    found = support_values(A, np.ones(len(A)), directions, np.zeros(3))
    assert found == pytest.approx([maximum(d, A, np.ones(len(A))) for d in directions])


def test_a_row_stays_if_nothing_proves_it_redundant(monkeypatch):
    monkeypatch.setattr(_region, "bracket", lambda *arguments: (0.0, np.inf))
    monkeypatch.setattr(_highs.Program, "optimum", lambda program, **_: None)
    A = np.vstack([SQUARE, [0.4, 0.4]])
    assert essential_rows(A, np.ones(5), np.zeros(2)).tolist() == [0, 1, 2, 3, 4]


def test_no_rows_and_a_point_outside():
    values = support_values(np.zeros((0, 2)), np.zeros(0), np.diag([1.0, 0.0]), np.zeros(2))
    assert values.tolist() == [np.inf, 0]
    with pytest.raises(SolverError, match="inside"):
        essential_rows(SQUARE, np.ones(4), np.array([2.0, 0.0]))


def test_highs_is_shared_with_programs_that_use_threads():
    def theirs():
        solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("threads", 2)
        solver.addVar(0, 1)
        return solver.run()

    try:
        for _ in range(2):  # ours comes before theirs, and then after
            assert solve_lp([-1, -2], [[1, 1]], [1], lower=0).value == pytest.approx(-2)
            assert theirs() == highspy.HighsStatus.kOk
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def test_a_false_verdict_of_highs_is_overruled(monkeypatch):
    run = _highs.Program.run

    def mistaken(program, settings):
        status, x, y = run(program, settings)
        return "kInfeasible" if settings == {"presolve": "off"} else status, x, y

    monkeypatch.setattr(_highs.Program, "run", mistaken)
    assert solve_lp([-1, -2], [[1, 1]], [1], lower=0).value == pytest.approx(-2)
