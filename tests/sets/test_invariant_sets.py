"""Minimal invariant, control-invariant and controllable sets."""

import pickle

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from optctl import InputError, LinearSystem, Polytope, SizeLimitError, UnstableError
from optctl.sets import (
    MinkowskiSum,
    controllable_set,
    maximal_control_invariant_set,
    minimal_invariant_set,
)

PUBLISHED = np.array([[-0.17, -0.03], [-1.17, -0.03]])
SQUARE = Polytope.box([-1, -1], [1, 1])
CART = LinearSystem([[1, 1], [0, 1]], [[0.5], [1]], dt=1.0, states=["x", "speed"], inputs=["u"])
LIMITS = ["abs(x) <= 10", "abs(u) <= 1"]


def test_the_example_of_rakovic_and_others():
    Z = minimal_invariant_set(PUBLISHED, SQUARE, accuracy=5e-5)
    assert (Z.steps, Z.alpha) == (10, pytest.approx(1.919e-5, rel=1e-3))
    assert_allclose(Z.bounding_box()[1], [1.298720, 2.597425], atol=1e-6)
    explicit = Z.polytope()
    assert PUBLISHED @ explicit + SQUARE <= explicit
    assert explicit >= Z
    assert not 0.9999 * explicit >= Z
    assert 5 * SQUARE - explicit == 5 * SQUARE - Z
    corners = explicit.vertices()[::6]
    assert Z.contains(corners).all()
    assert not Z.contains(1.000001 * corners).any()


@pytest.mark.parametrize(("n", "pushes"), [(3, 3), (3, 1), (20, 20), (20, 2)])
def test_it_is_invariant_and_near_the_exact_set(n, pushes):
    random = np.random.default_rng(n + pushes)
    A, Bw = random.normal(size=(n, n)), random.normal(size=(n, pushes))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    units = np.geomspace(1e-6, 1e6, n)
    A, Bw = units[:, None] * A / units, units[:, None] * Bw
    names = [f"w{i}" for i in range(pushes)]
    W = Polytope.box(np.ones(pushes), 3)
    Z = minimal_invariant_set(LinearSystem(A, Bw, dt=1.0, inputs=names, disturbances=names), W)
    Z = pickle.loads(pickle.dumps(Z))
    d = np.vstack([np.eye(n), random.normal(size=(20, n))]) / units
    exact = sum(W.support(d @ np.linalg.matrix_power(A, i) @ Bw) for i in range(400))
    assert (Z.support(d @ A) + W.support(d @ Bw) <= Z.support(d) + 1e-9).all()
    assert (exact - 1e-9 <= Z.support(d)).all()
    assert (Z.support(d) <= exact + np.abs(d) @ Z.error + 1e-9).all()
    lower, upper = Z.bounding_box()
    assert (Z.error <= 1e-3 * (upper - lower) / 2).all()
    K = random.normal(size=(1, n)) / units
    assert (K @ Z).support([1]) == pytest.approx(Z.support(K[0]))


def test_disturbances_that_reach_only_some_states():
    Z = minimal_invariant_set(np.diag([0.5, 0.9]), ([0, 0], [1, 0]), accuracy=1e-7)
    assert_allclose(Z.bounding_box(), [[0, 0], [2, 0]], atol=1e-7)
    assert Z.contains([[1, 0], [1, 1e-9]]).tolist() == [True, False]
    assert Z.polytope().affine_dim() == 1
    shift = minimal_invariant_set([[0, 1], [0, 0]], ([0, -1], [0, 1]))
    assert shift.polytope() == SQUARE
    assert minimal_invariant_set([[0.5]], (1, 1)).polytope() == Polytope.box([2], [2])


def test_a_triangle_of_disturbances_around_an_operating_point():
    W = Polytope.from_vertices([[0, 0], [1, 0], [0, 1]])
    Z = minimal_invariant_set(LinearSystem(np.eye(2) / 2, dt=1.0, x0=[7, 8]), W, accuracy=1e-7)
    assert_allclose(Z.polytope().vertices(), [[7, 8], [7, 10], [9, 8]], atol=2e-7)


def test_refusals_of_the_minimal_set():
    with pytest.raises(UnstableError, match=r"pole 1\.1"):
        minimal_invariant_set([[1.1]], (-1, 1))
    with pytest.raises(SizeLimitError, match="sample more slowly"):
        minimal_invariant_set([[0.999999]], (-1, 1))
    with pytest.raises(InputError, match="unbounded"):
        minimal_invariant_set([[0.5]], Polytope([[1]], [1]))
    with pytest.raises(InputError, match="above 0"):
        minimal_invariant_set([[0.5]], (-1, 1), accuracy=0)
    many = np.random.default_rng(0).normal(size=(30, 6, 1))
    with pytest.raises(SizeLimitError, match="too many facets"):
        MinkowskiSum((M, Polytope.box([-1], [1])) for M in many).polytope()


def test_a_sum_with_many_normals_is_refused_before_any_is_added(monkeypatch):
    A = np.random.default_rng(2).normal(size=(6, 6))
    Z = minimal_invariant_set(0.8 * A / np.abs(np.linalg.eigvals(A)).max(), (-1, 1))
    boxes = minimal_invariant_set(np.diag([0.1, 0.2, 0.3, 0.4, 0.5, 0.6]), (-1, 1))
    assert boxes.polytope() == Polytope.box(*boxes.bounding_box())
    monkeypatch.delattr(Polytope, "__add__")
    with pytest.raises(SizeLimitError, match="too many facets"):
        Z.polytope()


def test_a_sum_takes_far_points_and_only_pairs():
    assert MinkowskiSum([(np.eye(2), SQUARE)]).contains([[1, 1], [1e25, 0]]).tolist() == [1, 0]
    with pytest.raises(InputError, match="must be a pair"):
        MinkowskiSum([SQUARE])


def can_stay(x, steps, end=None):
    """Ask scipy whether inputs exist that keep the cart's limits."""
    free, forced, rows, room = np.array(x, float), np.zeros((2, steps)), [], []
    for step in range(steps):
        rows += [forced[0], -forced[0]]
        room += [10 - free[0], 10 + free[0]]
        free, forced = CART.A @ free, CART.A @ forced
        forced[:, step] = CART.B[:, 0]
    ending = () if end is None else (forced, end - free)
    return scipy.optimize.linprog(np.zeros(steps), rows, room, *ending, bounds=(-1, 1)).success


def test_the_cart_against_linear_programs():
    safe = maximal_control_invariant_set(CART, LIMITS)
    home = controllable_set(CART, LIMITS, Polytope.box([0, 0], 0), 4)
    for P, steps, end in ((safe, 30, None), (home, 4, np.zeros(2))):
        for corner in P.vertices()[::2]:
            assert can_stay(0.9999 * corner, steps, end)
            assert not can_stay(1.0001 * corner, steps, end)
    assert controllable_set(CART, LIMITS, safe, 2) == safe
    assert controllable_set(CART, LIMITS, home, 0) == home


def test_units_and_the_operating_point_change_nothing():
    units, x0 = np.array([1e6, 1e-6]), np.array([3e6, 0.0])
    moved = CART.replace(
        A=units[:, None] * CART.A / units, B=units[:, None] * CART.B, x0=x0, u0=[5.0]
    )
    safe = maximal_control_invariant_set(moved, ["-7e6 <= x <= 13e6", "4 <= u <= 6"])
    assert safe == np.diag(units) @ maximal_control_invariant_set(CART, LIMITS) + x0


def test_a_disturbance_shrinks_the_set_or_empties_it():
    plant = LinearSystem([[2]], [[1, 1]], [[1]], [[0, 1]], 1.0, inputs=["u", "w"], disturbances="w")
    limits = ["abs(u) <= 1", "abs(x1) <= 5"]
    safe = maximal_control_invariant_set(plant, limits, disturbance=(-0.25, 0.25))
    assert_allclose(safe.vertices(), [[-0.75], [0.75]], rtol=1e-8)
    assert maximal_control_invariant_set(plant, limits, disturbance=(-0.6, 0.6)).is_empty()
    fed = maximal_control_invariant_set(plant, [*limits, "y1 <= 0.5"], disturbance=(-0.25, 0.25))
    assert_allclose(fed.vertices(), [[-0.75], [0.25]], rtol=1e-8)


def test_an_unfinished_set_is_never_returned():
    slow = LinearSystem([[1.01]], [[0.01]], dt=1.0)
    limits = ["abs(u1) <= 1", "abs(x1) <= 2"]
    with pytest.raises(SizeLimitError, match=r"contraction=0\.99"):
        maximal_control_invariant_set(slow, limits, max_steps=20)
    inner = maximal_control_invariant_set(slow, limits, contraction=0.95)
    assert 0.94 < inner.support([1]) <= 1
    with pytest.raises(InputError, match="operating point"):
        maximal_control_invariant_set(slow, ["-1 <= u1 <= 1", "0.5 <= x1 <= 2"], contraction=0.9)
    with pytest.raises(InputError, match="make the signal a state"):
        maximal_control_invariant_set(CART, "rate(u) <= 1")


def test_a_projection_that_is_too_large_gives_the_sets_own_remedy(monkeypatch):
    def refuse(polytope, indices):
        raise SizeLimitError("slice it first")

    monkeypatch.setattr(Polytope, "project", refuse)
    with pytest.raises(SizeLimitError, match="take fewer steps"):
        controllable_set(LinearSystem(1, 1, dt=1.0), "abs(u1) <= 1", Polytope.box([0], [0]), 3)
