"""The air path's studies reach the figures of an independent implementation, and draw."""

import io
from functools import cache

import numpy as np
import pytest

from optctl import Profile
from optctl.studies import run_study
from optctl.studies.air_path import FuelCellTarget
from optctl.studies.air_path_studies import STUDIES

study = cache(run_study)


def test_the_load_hardly_moves_the_model_at_a_fixed_voltage():
    found = study("air-path-nonlinearity")
    assert 0 < found["gain spread at 99 V [dB]"] < 10 < found["gain spread at oer 2 [dB]"]
    assert 0 < found["phase spread at 99 V [deg]"] < 10


def test_relative_gains():
    found = study("air-path-rga")
    assert found["RGA11 at rest, printed G"] == pytest.approx(0.3093, abs=5e-5)
    crossed = 199447 * 41.35 / (1208 * 4319)
    assert found["RGA11 at rest, three states"] == pytest.approx(1 / (1 + crossed), abs=1e-3)
    assert found["denominator, three states"] == pytest.approx([1, 81.73, 1265.1, 2741], 1e-3)


def test_margins():
    found = study("air-path-margins")
    for loop, expected in (("u_om", (14.90, 69.6)), ("both", (13.06, 64.9))):
        margins = found[f"printed G, continuous: {loop}"]
        assert (margins["gain [dB]"], margins["phase [deg]"]) == pytest.approx(expected, abs=0.05)
    assert 10 < found["nine states, 20 ms: both"]["gain [dB]"] < 13.06


def test_steps_are_quick_and_barely_overshoot_with_the_delay():
    found = study("air-path-imc-steps")
    for name in ("W_cp", "p_sm"):
        assert 0.4 < found[f"{name}, 10 ms late"]["rise time, 10 to 90 % [s]"] < 1
        assert found[f"{name}, 10 ms late"]["overshoot [%]"] < 5
    dip, final = found["u_om after both steps: dip, final change"]
    assert dip < 0 < final


def test_each_tau_tunes_its_own_output():
    found = study("air-path-tau")
    for name, other in (("W_cp", "p_sm"), ("p_sm", "W_cp")):
        own = np.array([*found[f"rise time of {name} against the tau of {name} [s]"].values()])
        assert own[1:] / own[:-1] == pytest.approx(2, rel=0.05)
        assert (
            np.ptp([*found[f"rise time of {name} against the tau of {other} [s]"].values()]) < 0.02
        )


def test_pressure_and_water_raise_the_voltage():
    by_pressure, by_water = (row.obtained for row in study("fuel-cell-polarization").rows)
    assert (np.diff(by_pressure[:5]) > 0).all()
    resistance = 0.01275 / (5.139e-3 * np.array([14, 7]) - 3.26e-3) / np.exp(350 / 303 - 350 / 353)
    assert by_water[0] - by_water[2] == pytest.approx(381 * 190 / 280 * np.ptp(resistance))


def test_dynamic_feedforward_is_sooner_and_costs_power():
    found = study("fuel-cell-feedforward")
    assert found["K(0) [V/A]"] == pytest.approx(0.7616, abs=1e-4)
    assert found["dynamic: oer 90 % restored [s]"] < found["static: oer 90 % restored [s]"] / 3
    assert found["dynamic: dip in net power [kW]"] > found["static: dip in net power [kW]"] + 1


def test_only_the_linear_form_keeps_the_limit():
    for row in study("air-path-limit-form").rows:
        assert (row.obtained["lowest oer"] >= 1.795) == ("linear form" in row.quantity), row


def test_two_stages_keep_the_limit_at_less_error_than_the_load_governor():
    found = study("air-path-two-stage")
    for profile in ("steps", "us06 to 120 s"):
        oer, error = found[f"{profile}, two stages"].values()
        assert found[f"{profile}, no governor"]["lowest oer"] < 1.5 < 1.795 <= oer
        assert error < found[f"{profile}, load governor"]["power error [%]"] / 2


def test_the_power_imc_lowers_the_error_and_keeps_the_limit():
    found = study("air-path-power")
    for case, share in (("us06", 0.8), ("drier stack, us06 to 120 s", 0.5)):
        oer, error = found[f"{case}, power IMC"].values()
        assert oer >= 1.795
        assert error < share * found[f"{case}, power curve"]["power error [%]"]


@pytest.mark.parametrize("kind", ["load", "cascade"])
def test_the_power_imc_does_not_wind_up_behind_a_governor(kind):
    target = FuelCellTarget(power_imc=True)
    profile = target.profile(Profile.steps([0, 1], {"power": [15, 35]}, duration=12))
    run = target.simulate(target.plant(), target.controller(kind, [], {}), profile, {})
    assert run["P_net"][55] < 25 and run["P_net"].max() < 35 * 1.03
    assert run["P_net"][-1] == pytest.approx(35, rel=1e-3)


@pytest.mark.parametrize("name", STUDIES)
def test_every_study_draws(name):
    figures = [figure for _, figure in study(name).plots()]
    assert all(panel.lines for figure in figures for panel in figure.axes)
    figures[-1].savefig(io.BytesIO(), format="png", dpi=20)


@pytest.mark.parametrize("power_imc", [False, True])
def test_planning_is_said_to_see_ahead_only_if_it_does(power_imc):
    target = FuelCellTarget(power_imc=power_imc)
    assert bool(target.controller("planning", [], {}).preview) == ("planning" in target.previewed)
