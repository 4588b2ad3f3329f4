"""Integrators that are cancelled, hidden or only apparent, and systems of other libraries."""

import control
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy import signal

from optctl import InputError, LinearSystem, OptctlWarning, UnstableError, maximal_admissible_set
from optctl.linear import as_system, frequency_response, rga, step_response

CART = LinearSystem([[0, 1], [0, -0.5]], [0, 1], outputs=["position", "speed"])
L = control.tf([3, 1], [2, 1, 0])
LOOP, SAMPLED = L / (1 + L), L.sample(0.1) / (1 + L.sample(0.1))


@pytest.mark.parametrize(
    "loop",
    [
        LinearSystem.from_transfer(LOOP.num, LOOP.den),
        LinearSystem.from_transfer(LOOP.num, LOOP.den, 0.25, dt=0.1),
        LinearSystem.from_transfer([2, 0, 0], [1, 2, 0, 0]),
        LOOP,
        SAMPLED,
        LOOP.returnScipySignalLTI()[0][0],
        SAMPLED.returnScipySignalLTI()[0][0],
        signal.ZerosPolesGain([0], [0, -2], 2),
    ],
)
def test_a_cancelled_integrator_is_left_out(loop):
    assert step_response(loop, 40).metrics().final == pytest.approx(1)
    admissible = maximal_admissible_set(as_system(loop).discretize(0.1), "abs(y1) <= 1")
    assert admissible.system.is_stable()


def test_only_what_every_entry_cancels_is_left_out():
    row = LinearSystem.from_transfer([[[1], [1, 0]]], [1, 1, 0])
    assert_allclose(row.poles(), [-1, 0])
    assert_allclose(frequency_response(row, 1.0).values[0], [[1 / (1j - 1), 1 / (1j + 1)]])
    assert not LinearSystem.from_transfer([1, -1], [1, 0, -1]).is_stable()


@pytest.mark.parametrize("cart", [CART, CART.discretize(0.1)])
def test_the_speed_of_a_cart_settles_though_its_position_does_not(cart):
    speed, response = cart.select("speed"), step_response(cart)
    assert speed.dc_gain() == pytest.approx(2)
    assert frequency_response(speed, [0.0, 1.0]).values[0] == pytest.approx(2)
    assert rga(speed) == pytest.approx(1)
    assert response.metrics("speed").rise_time == pytest.approx(2 * np.log(9), rel=1e-3)
    assert [len(panel.lines) for panel in response.plot()] == [1, 2]
    with pytest.raises(UnstableError):
        response.metrics("position")


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize("chain", [1, 2, 3])
def test_in_any_coordinates_only_integrators_that_show_count(chain, dt):
    rng = np.random.default_rng(chain)
    for _ in range(8):
        A = scipy.linalg.block_diag(np.eye(chain, k=1), np.diag([-1.0, -4.0]))
        T = np.linalg.qr(rng.normal(size=A.shape))[0]
        everything, lags = np.ones(len(A)), np.r_[np.zeros(chain), 1, 1]
        unmoved, unseen, shown = (
            LinearSystem(T @ A @ T.T, T @ B, T @ C)
            for B, C in ((lags, everything), (everything, lags), (everything, 1 - lags))
        )
        if dt:
            unmoved, unseen, shown = (s.discretize(dt) for s in (unmoved, unseen, shown))
        assert_allclose([unmoved.dc_gain(), unseen.dc_gain()], 1.25)
        with pytest.raises(InputError, match="integrates"):
            shown.dc_gain()


def test_a_very_slow_pole_is_not_called_an_integrator():
    slow = LinearSystem.from_transfer([1e-14], np.poly([-1, -1e-14]))
    with pytest.warns(OptctlWarning, match="within 1e-14 of 0"):
        assert slow.dc_gain() == pytest.approx(1)
    with pytest.raises(UnstableError, match="too near"):
        step_response(slow, 1.0).metrics()
    with pytest.raises(InputError, match="within 1e-14 of 1: as far as rounding can tell"):
        LinearSystem(1 - 1e-14, 1, dt=1.0).dc_gain()


@pytest.mark.parametrize(
    "static",
    [
        signal.TransferFunction([4.0], [2.0]),
        signal.TransferFunction([2.0], [1.0]).to_ss(),
        signal.TransferFunction([2.0, 0.0], [1.0, 0.0]),
        signal.ZerosPolesGain([], [], 2.0),
        signal.dlti([2.0], [1.0], dt=0.1),
        control.tf(2, 1),
        control.ss([], [], [], 2),
    ],
)
def test_a_static_gain_has_no_state(static):
    system = as_system(static)
    assert (system.states, system.D.tolist()) == ((), [[2.0]])


@pytest.mark.parametrize(
    "improper",
    [signal.lti([1, 1], [1]), signal.lti([-1, -2], [-3], 1), control.tf([1, 1], [1])],
)
def test_an_improper_system_is_refused(improper):
    with pytest.raises(InputError, match="not proper"):
        as_system(improper)


def test_a_scipy_system_keeps_its_states():
    two_outputs = signal.TransferFunction([[1, 2], [0, 3]], [2, 3, 5])
    for name in "ABCD":
        assert_allclose(getattr(as_system(two_outputs), name), getattr(two_outputs.to_ss(), name))


@pytest.mark.parametrize("system", [control.ss(0.5, 1, 1, 0, None), control.tf(1, [1, 2], None)])
def test_an_open_time_base_is_said(system):
    with pytest.warns(OptctlWarning, match="dt=None"):
        assert as_system(system).dt is None
