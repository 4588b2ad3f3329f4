"""The testbed's coupling in open loop, and how the four controllers undo it."""

import warnings

import numpy as np

from optctl import OptctlWarning, Profile, simulate
from optctl.feedback import NormalForm
from optctl.plants import GasConditioning
from optctl.studies import Finding, Findings, overlay, shown

from ._plots import run_plots
from ._setup import (
    DT,
    KINDS,
    OUTPUTS,
    PUBLISHED_GAINS,
    START,
    TOUR,
    TOUR_TIME,
    by_output,
    design,
    errors,
    follow,
    linearizing,
    rms_errors,
)

_ACTUATORS = ("W_G", "T_G", "W_S", "A")


def open_loop() -> Findings:
    """The testbed without control: steady states, decoupling matrix, and a step of the valve."""
    plant = GasConditioning()
    form, rest = NormalForm(plant, at=START), plant.trim(START)
    step = Profile.steps([0, 1], {"A_cmd": [rest["A"], 1.2 * rest["A"]]}, duration=6 + DT)
    run = simulate(plant, None, step, dt=DT, initial=rest)
    rows = [
        Finding(
            "relative degrees of T, p, phi, W", [*form.relative_degrees.values()], (2, 2, 2, 1)
        ),
        Finding("poles at the start [1/s]", np.sort(plant.linearize(rest).poles().real)),
        Finding("highest W after the step [kg/h]", run["W"].max()),
        Finding(
            "5 s after the step",
            by_output(np.array([run[s][-1] for s in OUTPUTS])),
            "all four move",
        ),
    ]
    for outputs in (START.values(), (45, 1.2, 60, 10)):
        steady = plant.trim(dict(zip(OUTPUTS, outputs, strict=True)))
        J, scaled = (form.decoupling_matrix(steady, scaled=flag) for flag in (False, True))
        figures = {f"{name} [{plant.units[name]}]": steady[name] for name in _ACTUATORS}
        figures["det J"] = np.linalg.det(J)
        figures |= {"cond J": np.linalg.cond(J), "cond J, scaled": np.linalg.cond(scaled)}
        rows.append(
            Finding("at rest: {} degC, {} bar, {} %, {} kg/h".format(*map(shown, outputs)), figures)
        )
    return Findings(
        "Gas conditioning: open loop",
        "The valve opens by 20 % at 60 degC, 2 bar, 50 % and 30 kg/h. It alone moves all four "
        "outputs, which is why the testbed needs decoupling. J is the decoupling matrix, in the "
        "units of the signals.",
        rows,
        lambda: [("Outputs after a step of the valve", overlay({"open loop": run}, OUTPUTS))],
    )


def tour() -> Findings:
    """Four controllers on a 120 s tour of the testbed, with a right and a wrong model."""
    runs = {
        label: {kind: follow(design(kind), TOUR, TOUR_TIME, wrong=wrong) for kind in KINDS}
        for label, wrong in (("nominal", False), ("wrong plant", True))
    }
    published = {"form-a": (0.21, 0.03, 2.75, 0.50)}
    rows = [
        Finding(f"{kind}, {label}", by_output(rms_errors(runs[label][kind])), published.get(kind))
        for kind in KINDS
        for label in runs
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OptctlWarning)  # it warns of the pole that is reported here
        poles = [linearizing(f, PUBLISHED_GAINS).poles()[0] for f in ("reference", "measured")]
    rows += [
        Finding(
            "least stable pole with the published gains, form-a [1/s]", poles[0].real, "stable"
        ),
        Finding(
            "least stable pole with the published gains, form-b: real, imaginary [1/s]",
            (poles[1].real, poles[1].imag),
            note="unstable, so form-b runs with K_D = 4 for p",
        ),
    ]
    return Findings(
        "Gas conditioning: the tour",
        "Each output's RMS error. The tour stands in for the paper's "
        "random references. On the nominal plant, the errors with feedforward come from the "
        "sampling. Most of the gain over PI is the feedforward: with it, PI is as good as form A "
        "except in T. The wrong plant has 20 % more volume and lag, 20 % less heat flow, and 5 % "
        "less valve area and steam. The published figures are standard deviations measured on the "
        "rig, with its noise, and are not reproduced.",
        rows,
        lambda: (plot for label in runs for plot in run_plots(runs[label], f": {label}")),
    )


def coupling() -> Findings:
    """How far the testbed's pressure and humidity stray while its flow moves."""
    runs = {kind: follow(design(kind), [(1, 5, {"W": -10})], 30, wrong=True) for kind in KINDS}
    claim = {"form-a": "the outputs move independently"}
    return Findings(
        "Gas conditioning: coupling",
        "Each output's peak error while W falls by 10 kg/h in 5 s, on the wrong plant.",
        [
            Finding(k, by_output(np.abs(errors(run)).max(axis=1)), claim.get(k))
            for k, run in runs.items()
        ],
        lambda: run_plots(runs),
    )
