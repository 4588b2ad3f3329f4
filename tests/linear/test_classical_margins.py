import math
import warnings

import numpy as np
import pytest

from optctl import PID, InputError, LinearSystem, OptctlWarning
from optctl.linear import classical_margins

control = pytest.importorskip("control")


def random_loop(seed):
    """Return lags, perhaps with a resonance, a zero, an integrator or an unstable pole."""
    rng, s = np.random.default_rng(seed), control.tf("s")
    loop = 10 ** rng.uniform(-0.5, 1.2) * s**0
    for lag in 10 ** rng.uniform(-1, 1, rng.integers(1, 4)):
        loop /= lag * s + 1
    ring, damping = 10 ** rng.uniform(-1, 0.5), 10 ** rng.uniform(-2, 0)
    extras = (
        1 / ((ring * s) ** 2 + 2 * damping * ring * s + 1),
        (rng.normal() * s + 1) / (0.05 * s + 1),
        0.2 / s,
        (s + 1) / (s - 0.3),
    )
    for extra in extras:
        loop *= extra if rng.random() < 0.35 else 1
    return loop


def margin_of(loop, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OptctlWarning)
        (margin,) = classical_margins(loop, **options).values()
    return margin


def figures(margin):
    crossovers = (margin.phase_crossover, margin.gain_crossover)
    return [margin.gain, margin.phase_degrees, *(np.nan if w is None else w for w in crossovers)]


@pytest.mark.parametrize("seed", range(60))
def test_random_loops_match_python_control(seed):
    loop = random_loop(seed)
    margin = margin_of(loop)
    np.testing.assert_allclose(figures(margin), control.margin(loop), rtol=1e-6, atol=1e-9)
    assert margin.is_stable == (control.feedback(loop).poles().real.max() < 0)
    _, phases, _, _, crossovers, _ = control.stability_margins(loop, returnall=True)
    delays = np.radians(phases % 360) / crossovers
    assert margin.delay == pytest.approx(delays.min(initial=np.inf), rel=1e-6)


@pytest.mark.parametrize("seed", range(30))
def test_a_sampled_loop_is_on_the_edge_at_each_end_of_its_gain_range(seed):
    loop = control.ss(random_loop(seed)).sample(0.1)
    margin = margin_of(loop, delay=0.3)
    loop *= control.ss(control.tf(1, [1, 0, 0, 0], 0.1))

    def unstable_poles(factor):
        return (np.abs(control.feedback(factor * loop).poles()) > 1).sum()

    low, high = margin.gain_range
    inside = np.geomspace(max(1.001 * low, 1e-3), 0.999 * high, 12)
    assert {unstable_poles(factor) for factor in inside} == {unstable_poles(1.0)}
    assert unstable_poles(1.001 * high) != unstable_poles(1.0)
    assert not low or unstable_poles(0.999 * low) != unstable_poles(1.0)
    assert margin.is_stable == (unstable_poles(1.0) == 0)


@pytest.mark.parametrize("seed", range(40))
def test_a_true_dead_time_matches_a_long_pade_approximation(seed):
    loop, delay = random_loop(seed), 0.02 + 0.01 * seed
    margin, near = margin_of(loop, delay=delay), loop * control.tf(*control.pade(delay, 8))
    np.testing.assert_allclose(figures(margin), control.margin(near), rtol=1e-3, atol=1e-9)
    assert margin.is_stable == (control.feedback(near).poles().real.max() < 0)


def test_a_dead_time_that_is_long_against_the_lag():
    margin = margin_of(LinearSystem.from_transfer([0.5], [1, 1]), delay=1000.0)
    assert (margin.gain, margin.phase_crossover) == pytest.approx((2, math.pi / 1001), rel=1e-5)
    assert (margin.delay, margin.gain_crossover, margin.is_stable) == (math.inf, None, True)


def test_a_dead_time_can_make_a_loop_stable():
    spring = LinearSystem.from_transfer([-0.2], [1, -0.02, 1])
    assert [margin_of(spring, delay=d).is_stable for d in (0, 1, 4, 8)] == [False, True] * 2


def test_a_static_loop():
    margin = margin_of(control.tf(0.5, 1), delay=2.0)
    assert (margin.gain, margin.is_stable) == (pytest.approx(2), True)
    assert not margin_of(control.tf(1.5, 1), delay=2.0).is_stable


def test_each_loop_of_a_column_with_the_other_closed():
    gains, lags = [[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]]
    column = LinearSystem.from_first_order(gains, lags, [[1, 3], [7, 3]], dt=0.5)

    def margins(factor):
        loops = {"y1": "u1", "y2": "u2"}
        pid = PID(dt=0.5, loops=loops, gain=[0.375 * factor, -0.075], integral_time=[8.29, 23.6])
        return classical_margins(column, pid)

    reserve = margins(1.0)["u1"].gain
    assert margins(0.99 * reserve)["u1"].gain == pytest.approx(1 / 0.99)
    with pytest.warns(OptctlWarning, match="unstable"):
        assert not margins(1.01 * reserve)["u2"].is_stable


@pytest.mark.parametrize(
    ("loop", "delay", "message"),
    [
        (LinearSystem(-np.eye(2), np.eye(2)), 1.0, "single loop"),
        (LinearSystem(0.5, 0.1, dt=1.0), 0.4, "multiple"),
        (LinearSystem(-1, 5), 1e6, "turns the phase"),
        (LinearSystem(-1, 5), -1, "delay"),
    ],
)
def test_bad_dead_times(loop, delay, message):
    with pytest.raises(InputError, match=message):
        classical_margins(loop, delay=delay)
