"""Sets for a disturbance and for several models, their verification, and inner approximations."""

import dataclasses
import re

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

from optctl import (
    AdmissibleSet,
    InfeasibleError,
    InputError,
    LinearSystem,
    Polytope,
    SizeLimitError,
    UnstableError,
    VerificationError,
    maximal_admissible_set,
)
from optctl.sets import Ellipsoid, largest_invariant_ellipsoid
from optctl.sets.admissible import _uncertain
from optctl.sets.admissible._prediction import MATRICES

LIMITS = ["abs(x1) <= 1", "abs(x2) <= 0.1"]
LAG = LinearSystem([[0.5]], [[0.5, 1]], dt=1, inputs=["v", "w"], disturbances="w")
SMALL = (-0.002, 0.002)


def cart(stiffness=1.0, gain=1.0):
    A = [[1, 0.1], [-0.0917 * stiffness, 1 - 0.16821 * stiffness]]
    return LinearSystem(A, [0, 0.0917 * stiffness * gain], dt=0.1)


def only(admissible, keep):
    names = (*MATRICES, "h", "row_limits", "row_steps")
    return dataclasses.replace(admissible, **{n: getattr(admissible, n)[keep] for n in names})


def test_disturbance_tightens_by_its_infinite_sum():
    admissible = maximal_admissible_set(LAG, "abs(x1) <= 1", disturbance=(-0.1, 0.2), epsilon=0)
    admissible.verify()
    assert admissible.polytope() == Polytope.box([-1, -0.8], [1, 0.6])
    assert admissible.disturbances == ()


def test_measured_disturbance_is_a_held_input():
    admissible = maximal_admissible_set(LAG, "abs(x1) <= 1")
    assert admissible.disturbances == ("w",)
    assert admissible.contains(0, 0.5, d=0.2) and not admissible.contains(0, 0.6, d=0.2)


@pytest.mark.parametrize("seed", range(4))
def test_robust_set_is_exactly_what_the_worst_disturbance_allows(seed):
    generator = np.random.default_rng(seed)
    A = generator.normal(size=(2, 2))
    A *= 0.8 / np.abs(np.linalg.eigvals(A)).max()
    B, C, D = (generator.normal(size=shape) for shape in ((2, 3), (1, 2), (1, 3)))
    loop = LinearSystem(A, B, C, D, 1.0, disturbances=["u2", "u3"], u0=[0, 5, 5], y0=[0])
    corners = generator.normal(size=(3, 2)) * 0.005
    bounds = Polytope.from_vertices(corners + 5)
    admissible = maximal_admissible_set(loop, "abs(y1) <= 1", disturbance=bounds, epsilon=1e-7)
    admissible.verify()
    responses = [C @ np.linalg.matrix_power(A, j) for j in range(150)]
    pushes = np.vstack([D, *(response @ B for response in responses[:-1])])

    def worst(z):
        free = np.vstack(responses) @ z[:2] + np.cumsum(pushes[:, 0]) * z[2]
        added = pushes[:, 1:] @ corners.T
        return max((free + added.max(1).cumsum()).max(), -(free + added.min(1).cumsum()).min())

    assert [worst(z) for z in admissible.polytope().vertices()] == pytest.approx(
        np.ones(len(admissible.polytope().vertices())), abs=1e-6
    )


def test_rates_under_a_disturbance_with_feedthrough():
    loop = LAG.replace(D=[[0.3, 0.5]])
    limits = ["abs(y1) <= 1", "abs(rate(y1)) <= 0.5", "abs(rate(x1)) <= 0.4"]
    maximal_admissible_set(loop, limits, disturbance=(-0.02, 0.05)).verify()


def test_empty_set_names_the_limit_that_the_disturbance_breaks():
    with pytest.raises(
        InfeasibleError, match=r"alone breaks 'abs\(x1\) <= 1' \(moving it by 1.2\);"
    ):
        maximal_admissible_set(LAG, ["abs(v) <= 9", "abs(x1) <= 1"], disturbance=(-0.6, 0.6))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"disturbance": Polytope.box([0], [1])}, InputError, "dimension 1"),
        ({"disturbance": Polytope([[1, 0]], [1])}, InputError, "unbounded"),
        ({"disturbance": 0.1}, InputError, "lower, upper"),
        ({"disturbance": (0, np.nan)}, InputError, "NaN"),
        ({"disturbance": SMALL, "incremental": True}, InputError, "choose one"),
        ({"models": [cart(2)], "incremental": True}, InputError, "choose one"),
        ({"models": [LAG]}, InputError, "the same states"),
        ({"models": [cart(-1)]}, UnstableError, r"models\[0\] is unstable"),
        ({"models": [cart(2)], "max_horizon": 3}, SizeLimitError, "after 3 steps"),
        ({"models": [cart(0.2)], "disturbance": SMALL}, InfeasibleError, "sequence of models"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        maximal_admissible_set(cart(), LIMITS, **options)


def test_stable_models_whose_switching_is_not():
    first, second = (LinearSystem(A, dt=1) for A in ([[0.1, 2], [0, 0.1]], [[0.1, 0], [2, 0.1]]))
    with pytest.raises(UnstableError, match="switching through"):
        maximal_admissible_set(first, LIMITS, models=[second])


def test_too_many_rows_for_the_models(monkeypatch):
    monkeypatch.setattr(_uncertain, "MAX_ROWS", 20)
    with pytest.raises(SizeLimitError, match="passes 20 rows"):
        maximal_admissible_set(cart(), LIMITS, models=[cart(2)])


def test_a_model_given_twice_changes_nothing():
    limits = [*LIMITS, "abs(rate(u1)) <= 1", "abs(rate(x2)) <= 0.2"]
    once, twice = (maximal_admissible_set(cart(), limits, models=m) for m in ([], [cart()]))
    assert len(twice.h) == len(once.h)
    assert twice.polytope() == once.polytope()


def test_models_give_the_intersection_over_all_their_sequences():
    matrices = np.array([[[0.5, 0.6], [-0.3, 0.4]], [[0.2, -0.7], [0.5, 0.5]]])
    first, second = (LinearSystem(A, dt=1) for A in matrices)
    level = rows = np.array([[1.0, 0], [-1, 0]])
    for _ in range(7):
        level = np.vstack(level @ matrices)
        rows = np.vstack([rows, level])
    admissible = maximal_admissible_set(first, LIMITS[0], models=[second])
    assert admissible.polytope() == Polytope(rows, np.ones(len(rows)))


@settings(max_examples=6)
@given(st.integers(0, 2**32 - 1), st.sampled_from([None, (-2e-4, 2e-4)]))
def test_no_sequence_of_models_leaves_the_limits(seed, disturbance):
    generator = np.random.default_rng(seed)
    # The models rest at different states, and are written around different points.
    other = cart(generator.uniform(0.7, 1.4), 0.97).replace(x0=[0.01, 0], u0=[0.02], y0=None)
    models = [cart(), other]
    admissible = maximal_admissible_set(models[0], LIMITS, models=[other], disturbance=disturbance)
    admissible.verify()
    corners = admissible.polytope().vertices()
    assert np.abs(corners[:, 2]).max() > 0.8
    x, v = corners[:, :2], corners[:, 2:]
    for _ in range(100):
        share = generator.choice([0, 0.5, 1], size=(len(x), 1))
        a, b = (m.x0 + (x - m.x0) @ m.A.T + (v - m.u0) @ m.B.T for m in models)
        x = share * a + (1 - share) * b + generator.choice(disturbance or [0], size=x.shape)
        assert (np.abs(x) <= np.array([1, 0.1]) + 1e-8).all()


@pytest.mark.parametrize(
    "options", [{}, {"incremental": True}, {"disturbance": SMALL}, {"models": [cart(1.3)]}]
)
def test_verify_misses_no_row(options):
    admissible = maximal_admissible_set(cart(), [*LIMITS, "abs(rate(u1)) <= 1"], **options)
    admissible.verify()
    steps = admissible.row_steps
    with pytest.raises(VerificationError, match="not invariant: .* at step 5"):
        only(admissible, steps <= 5).verify()
    with pytest.raises(VerificationError, match="not admissible: it breaks 'abs"):
        only(admissible, steps != 0).verify()
    for row in np.flatnonzero(steps >= 0)[::9]:
        with pytest.raises(VerificationError):
            only(admissible, np.arange(len(steps)) != row).verify()


@pytest.mark.parametrize(
    "changes",
    [
        {"limits": ["abs(x1) <= 1", "abs(x2) <= 0.0999"]},
        {"system": cart(0.99)},
        {"disturbance": (-1e-5, 1e-5)},
        {"models": (cart(1.1),)},
    ],
)
def test_verify_fails_for_another_problem(changes):
    with pytest.raises(VerificationError):
        dataclasses.replace(maximal_admissible_set(cart(), LIMITS), **changes).verify()


def test_verify_takes_unlabeled_rows_of_any_scale_from_elsewhere():
    ours = maximal_admissible_set(cart(), LIMITS)
    scale = 10.0 ** np.random.default_rng(0).uniform(-4, 4, (len(ours.h), 1))
    rows = {"Hx": ours.Hx * scale, "Hv": ours.Hv * scale, "h": ours.h[:, None] * scale}
    AdmissibleSet(system=cart(), limits=LIMITS, **rows).verify()
    early = {name: matrix[ours.row_steps < 12] for name, matrix in rows.items()}
    with pytest.raises(VerificationError, match="not invariant"):
        AdmissibleSet(system=cart(), limits=LIMITS, **early).verify()


def test_verify_fails_for_no_rows_and_for_an_empty_set():
    admissible = maximal_admissible_set(cart(), LIMITS)
    with pytest.raises(VerificationError, match="not admissible"):
        only(admissible, admissible.h < 0).verify()
    with pytest.raises(VerificationError, match="no steady state"):
        dataclasses.replace(admissible, h=-admissible.h).verify()


@pytest.mark.parametrize("most", [8, 16, 30])
def test_few_rows_lie_inside_and_report_their_share(most):
    exact = maximal_admissible_set(cart(), ["2 <= x1 <= 5", LIMITS[1]])
    small = exact.with_few_rows(most)
    small.verify()
    assert len(small.h) == most
    inner, outer = small.polytope(), exact.polytope()
    touching = (inner.vertices() @ outer.A.T - outer.b).max()
    assert touching == pytest.approx(0, abs=1e-8)
    assert small.share == pytest.approx(inner.volume() / outer.volume(), rel=0.02)
    with pytest.raises(VerificationError, match="not inside the exact set"):
        dataclasses.replace(small, h=small.h + 1e-4).verify()


def test_few_rows_keep_a_rate_limit_whole_in_either_form():
    small = maximal_admissible_set(cart(), [*LIMITS, "abs(rate(u1)) <= 1"]).with_few_rows(20)
    for form in (small, small.to_incremental()):
        form.verify()
        assert len(form.h) == 20
        assert form.slack([0, 0], 0.1, v_prev=0)[form.row_limits == 2].min() == pytest.approx(0)


@pytest.mark.parametrize(
    ("claim", "error", "message"),
    [
        ({"limits": ["abs(x1) <= 0.1", LIMITS[1]]}, VerificationError, "not admissible"),
        ({"system": cart(0.5)}, VerificationError, "not invariant"),
        ({"disturbance": SMALL}, VerificationError, "not invariant"),
        ({"system": cart(0)}, UnstableError, "pole 1"),
        ({"models": [LAG]}, InputError, "same states"),
    ],
)
def test_few_rows_are_verified_for_their_own_loop_and_limits(claim, error, message):
    small = maximal_admissible_set(cart(), LIMITS).with_few_rows(16)
    with pytest.raises(error, match=message):
        dataclasses.replace(small, **claim).verify()


def test_few_rows_at_the_extremes():
    exact = maximal_admissible_set(cart(), LIMITS)
    assert exact.with_few_rows(1000) is exact
    assert exact.share == 1
    with pytest.raises(InputError, match="no 3 rows .* at least [4-6]"):
        exact.with_few_rows(3)


def test_ellipsoid_of_a_diagonal_loop_fills_the_box_in_any_units():
    loop = LinearSystem(np.diag([0.5, 0.9]), [0.5e-6, 1e5], dt=1)
    found = largest_invariant_ellipsoid(loop, ["abs(x1) <= 3e-6", "0 <= x2 <= 5e6"], v=1)
    assert found.center == pytest.approx([1e-6, 1e6])
    assert found.volume() == pytest.approx(np.pi * 2e-6 * 1e6, rel=1e-5)
    assert found.contains([2.9e-6, 1e6]) and not found.contains([3.1e-6, 1e6])


@pytest.mark.parametrize("models", [[], [cart(1.5)]])
def test_ellipsoid_is_invariant_admissible_and_as_large_as_a_direct_search_finds(models):
    found = largest_invariant_ellipsoid(cart(), LIMITS, models=models)

    def room(Q):
        shrinking = [np.linalg.eigvalsh(Q - m.A @ Q @ m.A.T)[0] for m in (cart(), *models)]
        return np.array([*shrinking, 1 - Q[0, 0], 0.01 - Q[1, 1]])

    def shape(entries):
        root = 0.1 * np.array([[entries[0], 0], entries[1:]])
        return root @ root.T

    search = scipy.optimize.minimize(
        lambda entries: -entries[0] * entries[2],
        [0.5, -0.2, 0.5],
        constraints={"type": "ineq", "fun": lambda entries: 1e3 * room(shape(entries))},
    )
    assert room(np.linalg.inv(found.P)).min() >= -1e-15
    assert found.volume() == pytest.approx(-np.pi * 0.01 * search.fun, rel=1e-3)
    assert len(found.plot().lines) == 1


def test_ellipsoid_leaves_an_unobservable_state_free():
    found = largest_invariant_ellipsoid(LinearSystem(np.diag([0.5, 0.9]), dt=1), "x1 <= 2")
    assert pytest.approx(np.diag([0.25, 0])) == found.P
    assert found.volume() == np.inf


def test_ellipsoid_refusals():
    with pytest.raises(InfeasibleError, match=r"strictly inside 'abs\(x1\) <= 1'"):
        largest_invariant_ellipsoid(cart(), LIMITS, v=2)
    with pytest.raises(InputError, match="rest at different states"):
        largest_invariant_ellipsoid(cart(), LIMITS, v=0.5, models=[cart(gain=0.9)])
    with pytest.raises(SizeLimitError, match="limit for an ellipsoid is 40"):
        largest_invariant_ellipsoid(LinearSystem(0.5 * np.eye(41), dt=1), LIMITS)


def test_ellipsoid_checks_its_arguments():
    assert Ellipsoid([0, 0], [[4, 0], [0, 1]], ["a", "b"]).volume() == pytest.approx(np.pi / 2)
    with pytest.raises(InputError, match="semidefinite"):
        Ellipsoid([0, 0], [[-4, 0], [0, 1]], ["a", "b"])


def cranes(dt, weights):
    """A trolley under one state feedback, with a load on a rope of 3 m and on one of 8 m."""

    def plant(rope):
        A = [[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, -9.81 / rope, -0.02]]
        return LinearSystem(A, [0, 1, 0, -1 / rope]).discretize(dt)

    A, B = plant(5).A, plant(5).B
    P = scipy.linalg.solve_discrete_are(A, B, np.diag(weights), 1)
    K = np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A)
    return [LinearSystem(p.A - p.B @ K, p.B * K[0, 0], dt=dt) for p in (plant(3), plant(8))]


CRANE_LIMITS = ["abs(x1) <= 10", "abs(x2) <= 1", "abs(x3) <= 0.05"]


def test_a_rope_that_can_pump_the_swing_is_named_as_the_cause():
    short, long = cranes(0.1, [1, 1, 1, 1])
    with pytest.raises(UnstableError, match=r"less than \d+ % of their spread") as caught:
        maximal_admissible_set(short, CRANE_LIMITS, models=[long])
    first, second = map(int, re.findall(r"for (\d+) steps", str(caught.value)))
    cycle = np.linalg.matrix_power(long.A, second) @ np.linalg.matrix_power(short.A, first)
    assert np.abs(np.linalg.eigvals(cycle)).max() > 1


def test_a_set_that_would_be_too_large_names_a_sample_time_that_works(monkeypatch):
    monkeypatch.setattr(_uncertain, "MAX_ROWS", 2000)
    short, long = cranes(0.05, [1, 1, 100, 10])
    with pytest.raises(SizeLimitError, match="sample it every") as caught:
        maximal_admissible_set(short, CRANE_LIMITS, models=[long])
    dt, rows = re.search(r"every (\S+) s, which gives about (\d+)", str(caught.value)).groups()
    short, long = cranes(float(dt), [1, 1, 100, 10])
    found = maximal_admissible_set(short, CRANE_LIMITS, models=[long])
    assert len(found.h) == pytest.approx(int(rows), rel=0.5)
