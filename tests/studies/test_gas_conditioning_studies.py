"""The testbed's studies against an independent implementation, and its comparison."""

from functools import cache

import numpy as np
import pytest

from optctl import (
    Controller,
    ExactLinearization,
    InputError,
    OptctlWarning,
    Profile,
    SizeLimitError,
)
from optctl.offline import Case
from optctl.plants import GasConditioning
from optctl.studies import Trials, compare
from optctl.studies.gas_conditioning import STUDIES, TARGET, _setup


@cache
def study(name):
    return STUDIES[f"testbed-{name}"]()


FIGURES = {
    "open-loop": {
        "5 s after the step": (59.93, 1.686, 42.30, 30.00),
        "highest W after the step [kg/h]": 33.06,
    },
    "tour": {
        "form-a, nominal": (0.00016, 0.00011, 0.0030, 0.0041),
        "form-a, wrong plant": (0.052, 0.0070, 0.14, 0.20),
        "form-b, nominal": (0.00012, 0.00028, 0.0056, 0.015),
        "form-b, wrong plant": (0.037, 0.0087, 0.32, 1.4),
        "pi, nominal": (0.38, 0.034, 1.5, 0.29),
        "pi, wrong plant": (0.57, 0.036, 1.6, 0.30),
        "pi-ff, nominal": (0.00018, 0.00004, 0.0020, 0.00046),
        "pi-ff, wrong plant": (0.19, 0.0020, 0.12, 0.0096),
        "least stable pole with the published gains, form-a [1/s]": -0.0005,
        "least stable pole with the published gains, form-b: real, imaginary [1/s]": (0.241, 2.485),
    },
    "coupling": {
        "form-a": (None, 0.024, 0.039, None),
        "form-b": (None, 0.010, 0.011, None),
        "pi": (None, 0.093, 2.5, None),
        "pi-ff": (None, 0.0074, 0.20, None),
    },
    "observer": {
        "observer": (0.0049, 1.3),
        "gain always on": (0.041, 1.25),
        "sensor alone": (0.15, 0.11),
        "offset of the observer, wrong plant [kg/h]": -1.32,
    },
    "valve": {"flow through 2.5 mm from 10 bar and 20 C [kg/h]": 41.71},
    "slowed": {
        "p +0.5 bar in 0.7 s: T_G_cmd [degC]": (-307, 402),
        "p +0.5 bar in 0.7 s: W_G_cmd [kg/h]": (None, 45.6),
        "phi -20 % in 0.7 s: T_G_cmd [degC]": (-104, 248),
        "T +5 degC in 0.7 s: T_G_cmd [degC]": (-27400, 29900),
        "p +0.5 bar": (2.768, 1.014, 0.077, 0.0012),
        "phi -20 %": (1.442, 1.090, 5.0, 0.060),
        "T +5 degC": (27.33, None, None),
        "T -5 degC": (61.15, None, None),
        "W -10 kg/h": (0.245, None, 0.12, 0.12),
    },
}


@pytest.mark.parametrize("name", FIGURES)
def test_figures(name):
    """Those printed with two digits hold to 5 % or 5e-6, and the others to 0.5 %."""
    tolerance = 0.005 if name in ("open-loop", "valve", "slowed") else 0.05
    for quantity, expected in FIGURES[name].items():
        found = study(name)[quantity]
        parts = found if isinstance(found, dict) else dict(enumerate(np.atleast_1d(found)))
        for (part, value), wanted in zip(parts.items(), np.atleast_1d(expected), strict=True):
            rough = 0.02 if "peak error" in str(part) else tolerance
            if wanted is not None:
                assert value == pytest.approx(wanted, rel=rough, abs=5e-6), (quantity, part)


def test_a_bias_state_removes_most_of_the_observers_error():
    found = study("observer")["observer with a bias state"]
    assert found["wrong plant [kg/h]"] == pytest.approx(0.38, rel=0.02)


def test_noise():
    for label, expected in (("at rest", (0.047, 1.80)), ("on the tour", (0.056, 1.90))):
        spread = study("noise")[f"deviation of W's estimate and reading {label} [kg/h]"]
        assert spread == pytest.approx(expected, rel=0.15)
        assert study("noise")[f"heater at a limit {label} [%]"] == pytest.approx(99.6, abs=0.3)
        assert 4 < study("noise")[f"RMS error of T {label} [K]"] < 5


def test_the_kalman_filter_holds_the_temperature_under_noise():
    for label in ("at rest", "on the tour", "on the tour, wrong plant"):
        found = study("noise")[f"Kalman filter, {label}"]
        assert found["RMS error of T [degC]"] < 0.5 and found["heater at a limit [%]"] < 60


def test_the_fit_finds_the_true_values_within_its_standard_errors():
    findings = study("fit")
    assert findings["not determined to 10 %"] == "tau_W_G, tau_W_S, tau_A"
    assert findings["largest relative miss without noise"] < 1e-6
    for row in findings.rows[:8]:
        assert abs(row.obtained["fit"] - row.published) < 3 * row.obtained["standard error"]
    shares = [row.obtained["standard error at the true values [%]"] for row in findings.rows[:8]]
    assert shares == pytest.approx((4.7, 0.69, 4.7, 7.3, 33, 2.4, 15, 12), rel=0.05)


def test_the_valves_inverse_gives_the_wanted_areas_and_the_data_are_called_synthetic():
    findings = study("valve")
    wanted = [2, 5, 19, 50, 120]
    assert findings["true area at those strokes [mm2]"] == pytest.approx(wanted, rel=0.02)
    assert "synthetic" in findings.summary


def test_slowed_moves_do_not_clip_and_an_impossible_target_is_refused():
    findings = study("slowed")
    assert findings["a slowed move clips"] is False
    assert findings["T +5 degC"]["peak error, slowed"] < 1e-4
    steam = findings["phi -20 % in 0.7 s: W_S_cmd [kg/h]"]
    assert steam["least needed"] == pytest.approx(-0.72, abs=0.01)
    assert "T_G_cmd would be 2.89" in findings["a target out of reach"]


@pytest.mark.parametrize("name", STUDIES)
def test_every_study_draws(name):
    plots = list(study(name.removeprefix("testbed-")).plots())
    assert plots and all(axes.lines for _, figure in plots for axes in figure.axes)


def test_clipping_the_heater_first_keeps_the_humidity_closer():
    law = {"gains": _setup.PUBLISHED_GAINS, "form": "reference", "derivative_filter": 0.1}
    strays = []
    for first in ("T_G_cmd", ()):
        controller = ExactLinearization(
            GasConditioning(), 0.01, pairs=_setup.PAIRS, clip_first=first, **law
        )
        run = _setup.follow(controller, [(1, 0.7, {"T": 5})], 20)
        strays.append(np.abs(run["phi"] - 50).max())
    assert strays == pytest.approx([5.9, 19], rel=0.1)


def test_the_published_pressure_gains_suit_only_form_a():
    with pytest.warns(OptctlWarning, match="unstable"):
        form_b = _setup.linearizing("measured", _setup.PUBLISHED_GAINS)
    swing = np.abs(_setup.errors(_setup.follow(form_b, _setup.TOUR, 120))[1]).max()
    assert swing == pytest.approx(0.9, rel=0.1)
    form_a = _setup.design("form-a")
    assert form_a.poles()[:2].real == pytest.approx([-0.0005, -0.0256], rel=0.02)
    assert form_a.poles({"T": 45, "p": 1.2, "phi": 60, "W": 10})[0].real < 0


def test_only_the_slowed_reference_keeps_the_ranges_and_an_added_limit():
    profile = Profile.steps([0, 1], {"p": [2, 2.5], "W": [25, 25]}, duration=8)
    comparison = compare("gas-conditioning", profile, limits=["p <= 2.4", "W_G <= 27"])
    runs = comparison.metrics()
    assert list(runs) == ["pi", "pi-ff", "form-a", "form-b", "slowed"]
    for kind, run in runs.items():
        kept = [run["limits"][text]["worst_margin"] >= 0 for text in ("p <= 2.4", "W_G <= 27")]
        assert kept == [kind == "slowed"] * 2
    assert runs["slowed"]["figures"]["time with a command clipped [%]"] == 0
    assert runs["form-a"]["figures"]["time with a command clipped [%]"] > 0
    assert runs["slowed"]["held_back_percent"] == {"p <= 2.4": pytest.approx(87.5)}
    slowed = comparison.results["slowed"]
    assert (slowed["p_ref"][-1], slowed["p"][-1]) == pytest.approx((2.5, 2.392), abs=2e-3)
    assert [heading for heading, _ in TARGET.plots(comparison.results)][-1].startswith("Other")


def test_the_slowed_kind_is_a_controller_and_runs_with_a_delay():
    assert isinstance(TARGET.controller("slowed", [], {}), Controller)
    trials = Trials("gas-conditioning", delay=0.005, duration=5)
    run = trials.simulate(Case(0, {"kind": "slowed", "profile": "steps"}))
    assert run.dt == 0.005
    assert run["p"] == pytest.approx(run["p_governed"], abs=0.005)
    assert np.abs(run["p"] - run["p_ref"]).max() > 0.3


def test_a_plot_shows_a_reference_that_the_output_misses():
    _, outputs = next(iter(study("noise").plots()))
    assert outputs.axes[0].get_ylim()[0] < 60


def test_profiles_that_are_not_set_points_are_refused():
    with pytest.raises(InputError, match="give set points"):
        TARGET.profile(Profile([0, 1], {"speed": [0, 1]}))
    with pytest.raises(SizeLimitError, match="one row for each change"):
        TARGET.profile(Profile(np.arange(600), {"p": np.linspace(2, 3, 600)}))


def test_a_clipping_heater_costs_little_temperature_in_a_fast_pressure_move():
    run = _setup.follow(_setup.design("form-a"), [(1, 1.1 * 1.014, {"p": 0.5})], 10)
    assert np.abs(run["T"] - 60).max() == pytest.approx(0.05, rel=0.1)


def test_impossible_set_points_and_a_start_outside_the_limits_do_not_end_a_comparison():
    profile = Profile.steps([0, 1], {"p": [3.1, 0.9], "W": [30, 30]}, duration=4)
    runs = compare("gas-conditioning", profile, kinds=["form-a", "slowed"]).metrics()
    assert "fallback" in runs["form-a"]["status_percent"]
    assert runs["slowed"]["status_percent"] == {"ok": 100}
    assert "the model's valid region" in runs["slowed"]["held_back_percent"]


def test_the_first_part_of_a_profile_has_the_same_moves():
    tour, controller = TARGET.profile("tour"), TARGET.controller("form-a", [], {})
    whole, part = (
        TARGET.simulate(TARGET.plant(), controller, one, {}) for one in (tour, tour.first(60))
    )
    assert part["p_ref"] == pytest.approx(whole["p_ref"][:6000])
