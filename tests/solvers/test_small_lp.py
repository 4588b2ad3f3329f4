import numpy as np
import pytest
from scipy.optimize import linprog

from optctl.solvers import overshoots, solve_dense_lp


@pytest.mark.parametrize("n", [1, 2, 5, 12])
def test_small_programs_match_scipy(n):
    random, seen = np.random.default_rng(n), set()
    for k in range(60):
        m = random.integers(1, 6 * n)
        A = random.normal(size=(m, n)) if k % 2 else random.integers(-1, 2, (m, n)) * 1.0  # ties
        b, c = random.integers(-1, 6, m) * 1.0, random.integers(-1, 2, n) * 1.0
        reach = np.inf if k % 3 else 2.0
        ours = solve_dense_lp(c, A, b, -reach, reach)
        theirs = linprog(c, A, b, bounds=(-reach, reach), options={"presolve": False})
        seen.add(ours.status)
        assert (ours.status == "optimal") == (theirs.status == 0)
        if theirs.status == 0:
            assert ours.value == pytest.approx(theirs.fun, abs=1e-8)
            assert (A @ ours.x <= b + 1e-9).all()
    assert len(seen) > 1


def test_of_equal_rows_one_stays():
    A = np.array([[1.0, 0], [1, 0], [0, 1], [0.6, 0.8], [-1, 0]])
    found = overshoots(A, np.array([0.5, 0.5, 0.25, 0.5, 2]), 1e-10)
    assert (found > 1e-10).tolist() == [False, True, True, False, False]
    assert found[1] == pytest.approx(0.5)
