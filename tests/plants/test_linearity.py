"""A linear model that misses what happens near the limits is not used without a word."""

import numpy as np
import pytest

from optctl import Equations, NonlinearPlant, OptctlWarning, maximal_admissible_set, read_design

LIMITS = ["T <= 45", "0 <= I <= 20"]


def plant(rates, **nominal):
    *states, control = nominal
    return NonlinearPlant(
        lambda s, _: Equations(rates(s)), states=states, inputs=[control], nominal=nominal
    )


def heater(unit=1.0):
    return plant(lambda s: {"T": (25 + 0.125 * (s.I / unit) ** 2 - s.T) / 60}, T=25, I=0)


@pytest.mark.parametrize("incremental", [False, True])
def test_a_limit_that_no_input_reaches(incremental):
    with pytest.warns(OptctlWarning, match="no input moves the limit 'T <= 45'"):
        maximal_admissible_set(heater().linearize().discretize(5), LIMITS, incremental=incremental)
    warm = heater().linearize({"I": 5}).discretize(5)
    maximal_admissible_set(warm, LIMITS, incremental=incremental).verify()


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_the_warning_comes_when_a_gain_doubles_or_halves(unit):
    """The gain is proportional to the current."""
    at = {"I": 10 * unit}
    heater(unit).linearize(at, limits=["T <= 100", f"{6 * unit} <= I <= {19 * unit}"])
    for low, high in ((3, 19), (6, 24)):
        with pytest.warns(OptctlWarning, match="the response of T"):
            heater(unit).linearize(at, limits=["T <= 100", f"{low * unit} <= I <= {high * unit}"])


def test_a_plant_that_integrates_is_moved_along_its_state():
    funnel = plant(lambda s: {"level": s.flow / (1 + s.level**2)}, level=0, flow=0)
    at = {"level": 0}
    funnel.linearize(at, limits=["abs(level) <= 0.5", "abs(rate(flow)) <= 1"])
    with pytest.warns(OptctlWarning, match=r"with level = -?2\.[67]"):
        funnel.linearize(at, limits="abs(level) <= 3")


def test_a_plant_is_followed_past_a_fold():
    """Along the branch through 0, the input turns back at 0.38."""
    folded = plant(lambda s: {"x": s.x - s.x**3 - s.u}, x=0, u=0)
    with pytest.warns(OptctlWarning, match="at rest with x ="):
        folded.linearize(limits="abs(x) <= 1.5")


def test_a_linear_plant_never_warns():
    cart = plant(lambda s: {"x": s.v, "v": s.f - s.x - 0.01 * s.v}, x=0, v=0, f=0)
    model = cart.linearize(limits=["abs(x) <= 1e3", "abs(v) <= 1", "abs(x_ref) <= 1"])
    assert np.array_equal(model.A, cart.linearize().A)


def test_a_design_file_warns_too(tmp_path):
    (tmp_path / "heater.toml").write_text(f"""
        [system]
        dt = 5.0
        inputs = ["I"]
        derivatives = {{ T = "(25 + 0.125 * I * I - T) / 60" }}
        operating_point = {{ I = 2.0, T = 25.0 }}
        [governor]
        limits = {LIMITS}
    """)
    with pytest.warns(OptctlWarning, match="changes much within the limits"):
        read_design(tmp_path / "heater.toml").build()
