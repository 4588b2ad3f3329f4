import numpy as np
import pytest
from numpy.testing import assert_allclose

from optctl import LinearSystem, simulate
from optctl.design._variants import dead_times, linear_variant

GAIN, LAG = np.array([[2.0, -1.0], [0.5, 3.0]]), np.array([[10.0, 4.0], [7.0, 20.0]])
DELAY = np.array([[2.0, 0.0], [4.0, 0.0]])
INPUTS = dict(zip(("u1", "u2"), np.random.default_rng(0).normal(size=(2, 200)), strict=True))


def response(system, names=("y1", "y2")):
    result = simulate(system, None, INPUTS, initial=system.x0)
    return np.array([result[name] for name in names])


@pytest.mark.parametrize(("dead", "late", "error"), [(1.0, 0.5, 1e-9), (2.7, 0.2, 0.005)])
def test_a_variant_is_the_model_with_other_numbers(dead, late, error):
    model = LinearSystem.from_first_order(GAIN, LAG, DELAY, dt=0.5)
    assert dead_times(model) == {"u1": 2.0, "u2": 0.0}
    variant = linear_variant(
        model, {"u1": 1.2}, {"u1": 0.8, "u2": 1.5}, {"u1": dead, "u2": 1.0}, delay=late
    )
    delays = DELAY * [dead / 2, 1] + [0, 1] + late
    exact = LinearSystem.from_first_order(GAIN * [1.2, 1], LAG * [0.8, 1.5], delays, dt=0.5)
    assert_allclose(response(variant), response(exact), atol=error)


def test_a_variant_shows_the_states_of_its_model():
    model = LinearSystem.from_first_order(GAIN, LAG, DELAY + 0.2, dt=0.5)
    model = model.replace(x0=np.arange(len(model.A)), y0=[5, 6])
    names = model.outputs + model.states
    same = linear_variant(model, {}, {"u1": 1 + 1e-12}, dead_times(model))
    assert_allclose(response(same, names), response(model, names), atol=1e-8)


def test_a_pole_with_no_logarithm_keeps_its_gain():
    model = LinearSystem([[0.9, 0.3], [0.0, -0.4]], [[0.0], [2.0]], [[1.0, 0.0]], dt=1.0)
    variant = linear_variant(model, {}, {"u1": 2.0}, {})
    assert_allclose(variant.dc_gain()[0], model.dc_gain()[0])
    assert max(variant.poles().real) == pytest.approx(0.9**0.5, abs=1e-3)
