"""Calibrating the testbed: its eight parameters, and its valve. All data here are synthetic."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from optctl import OptctlWarning, Profile, fit_parameters, new_figure, simulate
from optctl.offline import fit_monotone
from optctl.plants import GasConditioning
from optctl.studies import Finding, Findings

from ._setup import NOISE, OUTPUTS, START

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LAGS = ("tau_W_G", "tau_T_G", "tau_W_S", "tau_A")
_FITTED = {"V": "m3", "T_S": "K", "g_G": "-", "g_S": "-", **dict.fromkeys(_LAGS, "s")}
_PULSES = {
    "A_cmd": (5, 15, 4),
    "W_G_cmd": (25, 35, -8),
    "W_S_cmd": (45, 75, 0.5),
    "T_G_cmd": (95, 145, 50),
}


def parameter_fit() -> Findings:
    """Fit the testbed's eight parameters to a synthetic log, with standard errors."""
    plant = GasConditioning()
    rest, true = plant.trim(START), plant.parameter_values
    edges = np.unique([0, *(time for pulse in _PULSES.values() for time in pulse[:2])])
    pulses = {
        name: rest[name] + size * ((begin <= edges) & (edges < end))
        for name, (begin, end, size) in _PULSES.items()
    }
    profile = Profile.steps(edges, pulses, duration=180)
    clean = simulate(plant, None, profile, dt=0.1, initial=rest, tolerance=1e-9)
    random = np.random.default_rng(0)
    noisy = clean.with_traces({name: random.normal(clean[name], NOISE[name]) for name in OUTPUTS})

    def initial(trial: Mapping[str, Any]) -> list[Any]:
        return [*(float(mass) * trial["V"] / true["V"] for mass in rest.x[:2]), *rest.x[2:]]

    offsets = dict(zip(_FITTED, (1.3, 1.05, 0.7, 1.3, 0.7, 1.3, 0.7, 1.3), strict=True))
    guess = plant.with_parameters(**{name: k * true[name] for name, k in offsets.items()})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OptctlWarning)  # the rows name the undetermined ones
        exact, fit = (
            fit_parameters(guess, log, list(_FITTED), noise=NOISE, initial=initial)
            for log in (clean, noisy)
        )
    rows = [
        Finding(
            f"{name} [{_FITTED[name]}]",
            {
                "fit": value,
                "standard error": fit.standard_errors[name],
                "standard error at the true values [%]": 100
                * exact.standard_errors[name]
                / true[name],
            },
            true[name],
        )
        for name, value in fit.values.items()
    ]
    miss = max(abs(exact.values[name] / true[name] - 1) for name in _FITTED)
    rows += [
        Finding("not determined to 10 %", ", ".join(exact.undetermined)),
        Finding("largest relative miss without noise", miss, note="the integrators' tolerance"),
    ]

    def plots() -> Iterator[tuple[str, Figure]]:
        figure, panels = new_figure(len(OUTPUTS), sharex=True)
        fit.plot(ax=panels)
        yield "The fit against the synthetic data", figure

    return Findings(
        "Gas conditioning: fitting the parameters",
        "The data are synthetic: the model itself, with the published parameters, "
        "under one pulse on each input for 180 s, plus white noise. The fit starts 30 % off (T_S "
        "5 %). The four outputs alone determine the three fast lags poorly.",
        rows,
        plots,
    )


def valve_curve() -> Findings:
    """Fit the testbed's valve area against its stroke, and invert it, on synthetic data."""
    plant, random = GasConditioning(), np.random.default_rng(0)
    least, most = plant.ranges["A_cmd"]

    def true_area(stroke: np.ndarray) -> np.ndarray:
        return least * (most / least) ** (stroke / 100)  # an equal-percentage valve

    stroke = np.repeat(np.linspace(0, 100, 21), 3)
    flux = plant.flow_per_area(np.tile([1.2, 2.0, 3.0], 21), 60)
    outflow = random.normal(1, 0.02, len(stroke)) * true_area(stroke) * flux
    area = outflow / flux
    curve = fit_monotone(stroke, area, degree=7, noise=area)
    grid, wanted = np.linspace(0, 100, 201), np.array([2.0, 5, 19, 50, 120])

    supply = plant.flow_per_area(np.linspace(2, 10, 17), 20)
    orifice = np.pi * 2.5**2 / 4
    flows = random.normal(1, 0.02, len(supply)) * orifice * supply
    fitted_orifice = supply @ flows / (supply @ supply)
    rows = [
        Finding(
            "largest error of the area [%]", 100 * np.abs(curve(grid) / true_area(grid) - 1).max()
        ),
        Finding("stroke for 2, 5, 19, 50, 120 mm2 [%]", curve.inverse(wanted)),
        Finding("true area at those strokes [mm2]", true_area(curve.inverse(wanted))),
        Finding(
            "air orifice's diameter from W = A F [mm]", 2 * np.sqrt(fitted_orifice / np.pi), 2.5
        ),
        Finding("flow through 2.5 mm from 10 bar and 20 C [kg/h]", orifice * supply[-1]),
    ]

    def plots() -> Iterator[tuple[str, Figure]]:
        figure, (forward, backward) = new_figure(1, 2)
        curve.plot(ax=forward).set(xlabel="stroke [%]", ylabel="area [mm2]")
        backward.plot(curve(grid), curve.inverse(curve(grid)))
        backward.set(xlabel="wanted area [mm2]", ylabel="stroke [%]")
        yield "Valve area against stroke (synthetic data), and the inverse", figure

    return Findings(
        "Gas conditioning: the valve's curve",
        "The data are synthetic, and say nothing about the real valve: an assumed equal-percentage "
        "characteristic from 1 to 157 mm2, at 21 strokes and three pressures, with 2 % noise on "
        "the flow. Each point gives an area A = W / F. A monotone polynomial fits them, and its "
        "inverse turns the controller's area into a stroke. The air orifice is a linear fit to "
        "W = A F, also on synthetic flows.",
        rows,
        plots,
    )
