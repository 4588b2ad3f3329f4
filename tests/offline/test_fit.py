"""Fits against closed-form responses, and against scipy's curve_fit."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import curve_fit

from optctl import (
    Equations,
    InputError,
    NonlinearPlant,
    OptctlWarning,
    Profile,
    SizeLimitError,
    fit_parameters,
    read_table,
    simulate,
)
from optctl.offline import fit_monotone

TIME = np.linspace(0, 12, 121)
STEP = np.where(TIME < 0.95, 1.0, 3.0)


def lag(**guess):
    def equations(s, p):
        return Equations({"y": (p.gain * p.other * s.u + p.offset - s.y) / p.tau})

    values = {"gain": 1.0, "tau": 1.0, "other": 1.0, "offset": 0.0, "unused": 1.0, **guess}
    return NonlinearPlant(equations, states=["y [m]"], inputs=["u"], parameters=values)


def response(time, gain, tau, offset=0.0):
    return offset + gain * (3 - 2 * np.exp(-np.maximum(time - 1, 0) / tau))


def log(noise=0.0, **true):
    y = response(TIME, **{"gain": 2.0, "tau": 3.0, **true})
    return {"time": TIME, "u": STEP, "y": np.random.default_rng(1).normal(y, noise)}


@pytest.mark.parametrize("noise", [None, {"y": 0.05}])
def test_values_and_standard_errors_are_those_of_curve_fit(noise):
    data = log(0.05)
    sigma = {"sigma": np.full(len(TIME), 0.05), "absolute_sigma": True} if noise else {}
    values, covariance = curve_fit(response, TIME, data["y"], [1, 1], **sigma)
    errors = np.sqrt(np.diag(covariance))
    fit = fit_parameters(lag(), data, ["gain", "tau"], noise=noise)
    assert list(fit.values.values()) == pytest.approx(values, rel=1e-5)
    assert list(fit.standard_errors.values()) == pytest.approx(errors, rel=1e-3)
    assert fit.correlation[0, 1] == pytest.approx(covariance[0, 1] / errors.prod(), abs=1e-3)
    assert (fit.undetermined, fit.plant.parameter_values["tau"]) == ((), fit.values["tau"])
    assert len(fit.plot()) == 1


def test_a_tables_units_must_be_the_plants(tmp_path):
    def table(header):
        rows = np.column_stack(list(log().values()))
        np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header=header, comments="")
        return read_table(tmp_path / "log.csv")

    fit = fit_parameters(lag(), table("time [s],u,y [m]"), ["gain", "tau"])
    assert fit.values == pytest.approx({"gain": 2, "tau": 3}, rel=1e-6)
    with pytest.raises(InputError, match="y in mm"):
        fit_parameters(lag(), table("time [s],u,y [mm]"), ["gain", "tau"])


def test_the_fits_own_response_returns_its_parameters():
    first = fit_parameters(lag(), log(), ["gain", "tau"])
    again = fit_parameters(lag(gain=2.6, tau=2.1), log() | first.fitted, ["gain", "tau"])
    assert again.values == pytest.approx(first.values, rel=1e-9)


def test_parameters_that_the_data_cannot_tell_apart():
    with pytest.warns(OptctlWarning, match="do not determine gain .*trades against other.*unused"):
        fit = fit_parameters(lag(), log(0.05), ["gain", "other", "tau", "unused"])
    assert fit.undetermined == ("gain", "other", "unused")
    assert fit.standard_errors["gain"] == fit.standard_errors["unused"] == np.inf
    alone = fit_parameters(lag(), log(0.05), ["gain", "tau"])
    assert fit.standard_errors["tau"] == pytest.approx(alone.standard_errors["tau"], rel=0.02)
    assert "(not determined)" in str(fit)


def test_a_wrong_model_or_noise_is_reported():
    with pytest.warns(OptctlWarning, match="not white"):
        fit_parameters(lag(gain=2.0), log(0.01, offset=0.3), "tau")
    with pytest.warns(OptctlWarning, match="larger than its noise"):
        fit_parameters(lag(), log(0.05), ["gain", "tau"], noise={"y": 0.005})


@pytest.mark.parametrize(("guess", "signed"), [(0.0, ()), (1.0, "offset")])
def test_a_parameter_can_change_sign(guess, signed):
    fit = fit_parameters(
        lag(offset=guess), log(offset=-1.5), ["gain", "tau", "offset"], signed=signed
    )
    assert fit.values == pytest.approx({"gain": 2, "tau": 3, "offset": -1.5}, rel=1e-6)


@pytest.mark.parametrize("initial", [None, {"u": 1.0}, {"y": 2.0}, [2.0], lambda p: [p["gain"]]])
def test_uneven_times_gaps_and_every_kind_of_start(initial):
    kept = np.unique([0, 10, *np.random.default_rng(0).choice(121, 40)])
    data = {name: values[kept] for name, values in log().items()}
    data["y"][::5], data["time"] = np.nan, data["time"] + 1.7e9
    fit = fit_parameters(lag(), data, ["gain", "tau"], initial=initial)
    assert fit.values == pytest.approx({"gain": 2, "tau": 3}, rel=1e-5)


def test_a_stiff_nonlinear_plant_under_an_input_that_changes_at_every_row():
    def motor(s, p):
        current = (s.u - p.R * s.i - p.k * s.w) / 1e-6
        return Equations({"i": current, "w": p.k * s.i - p.drag * s.w**2})

    true = {"R": 2.0, "k": 0.5, "drag": 0.03}
    plant = NonlinearPlant(
        motor, states=["i", "w"], inputs=["u"], parameters=true, nominal={"u": 6, "i": 2, "w": 5}
    )
    u = np.random.default_rng(0).uniform(2, 10, 12)

    def slow(s, p):  # the limit of no inductance
        return Equations({"w": 0.5 * (s.u - 0.5 * s.w) / 2 - 0.03 * s.w**2})

    reduced = NonlinearPlant(slow, states=["w"], inputs=["u"], nominal={"u": 6, "w": 5})
    run = simulate(reduced, None, {"u": u}, dt=1.0, initial={"u": u[0]}, tolerance=1e-8)
    fit = fit_parameters(plant.with_parameters(R=3.0, drag=0.02), run, ["R", "drag"])
    assert fit.values == pytest.approx({"R": 2.0, "drag": 0.03}, rel=1e-4)


@pytest.mark.parametrize(
    ("data", "parameters", "message"),
    [
        (log(), "gian", "did you mean 'gain'"),
        (log(), [], "name the parameters"),
        ({"time": TIME, "u": STEP}, "gain", "no signal to fit"),
        ({"time": TIME, "y": TIME}, "gain", "no column for the input u"),
        ({"u": STEP, "y": TIME}, "gain", "'time'"),
        (log() | {"time": TIME[::-1]}, "gain", "time must rise"),
        (log() | {"u": STEP * np.nan}, "gain", "NaN"),
        (log() | {"y": TIME * np.nan}, "gain", "too few readings"),
        (Profile(TIME, {"u": STEP, "y [mm]": TIME}), "gain", "convert it to m"),
        ("log.csv", "gain", "read_table"),
    ],
)
def test_bad_logs_are_named(data, parameters, message):
    with pytest.raises(InputError, match=message):
        fit_parameters(lag(), data, parameters)


def test_a_guess_that_blows_up_and_a_log_that_is_too_long():
    def runaway(s, p):
        return Equations({"y": p.k * s.y**2})

    plant = NonlinearPlant(runaway, states=["y"], inputs=[], parameters={"k": 1.0})
    with pytest.raises(InputError, match="with the first guesses"):
        fit_parameters(plant, {"time": TIME, "y": TIME}, "k", initial=[1.0])
    decay = {"time": TIME, "y": 1 / (1 - 0.08 * TIME)}  # the search must step back from a pole
    fit = fit_parameters(plant.with_parameters(k=0.04), decay, "k", initial=[1.0])
    assert fit.values["k"] == pytest.approx(0.08, rel=1e-6)
    long = {"time": np.arange(4_000_001), "u": 0.0, "y": 0.0}
    with pytest.raises(SizeLimitError, match="thin the log"):
        fit_parameters(lag(), long, list(lag().parameter_values))


def test_a_monotone_fit_is_the_plain_one_when_that_is_monotone():
    x = np.linspace(1, 3, 30)
    y, noise = np.random.default_rng(0).normal(10 - x**2, 0.02 * x), 0.02 * x
    curve = fit_monotone(x, y, degree=3, noise=noise)
    assert curve(x) == pytest.approx(np.polyval(np.polyfit(x, y, 3, w=1 / noise), x))
    assert 0.02 < curve.residual_rms < 0.06
    assert len(curve.plot().lines) == 2
    with pytest.raises(InputError, match="x = 3.5 is outside"):
        curve(3.5)
    with pytest.raises(InputError, match="y = 20 is outside"):
        curve.inverse([5, 20])


@given(st.integers(0, 1000), st.integers(1, 12), st.sampled_from([-1e6, 1e-6, 1.0]))
def test_a_monotone_fit_always_has_an_inverse(seed, degree, scale):
    x = np.linspace(-2, 5, 40)
    curve = fit_monotone(x, scale * np.random.default_rng(seed).normal(x > 1, 0.2), degree=degree)
    assert (np.sign(np.diff(curve(x))) == np.sign(scale)).all()
    assert curve.inverse(curve(x)) == pytest.approx(x, abs=1e-7)


def test_curves_without_an_inverse_are_refused():
    with pytest.raises(InputError, match="neither rises nor falls"):
        fit_monotone([1, 2, 3], [4, 4, 4], degree=1)
    with pytest.raises(InputError, match="needs 6 different values"):
        fit_monotone([1, 2, 3], [4, 5, 6])


def test_a_file_with_a_gap_and_its_time_in_milliseconds(tmp_path):
    def lag(s, p):
        return Equations({"y": (s.u - s.y) / p.tau})

    plant = NonlinearPlant(lag, states=["y"], inputs=["u"], parameters={"tau": 2.0})
    y = 1 - np.exp(-np.maximum(np.arange(40) - 5, 0) / 10)
    rows = [f"{100 * k},{int(k >= 5)},{y[k]},7" for k in range(40)]
    rows[9] = "900,1,,Bad"
    (tmp_path / "log.csv").write_text("\n".join(["Time [ms],u,y,other", *rows]))
    fit = fit_parameters(plant, read_table(tmp_path / "log.csv"), "tau")
    assert fit.values["tau"] == pytest.approx(1.0)
