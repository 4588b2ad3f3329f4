"""Form A with a flow sensor that lags, and with noise on all four sensors."""

from functools import partial

import numpy as np

from optctl.feedback import SlowSensorObserver
from optctl.plants import GasConditioning
from optctl.simulation import Result
from optctl.studies import Finding, Findings, overlay

from ._filtered import FilteredFormA
from ._plots import run_plots
from ._setup import NOISE, TOUR, TOUR_TIME, by_output, errors, follow, linearizing, rms_errors
from ._target import GasConditioningTarget

_GAIN = 0.5  # per second


def _observed(
    gain: float | None = _GAIN, *, pause: bool = True, bias: bool = False
) -> SlowSensorObserver:
    law = linearizing("reference")
    return SlowSensorObserver(law, "W", "W_sensor", gain=gain, pause=pause, bias=bias)


def _with_flow_error(run: Result) -> Result:
    return run.with_traces({"W error [kg/h]": errors(run)[3]})


def flow_observer() -> Findings:
    """The testbed's flow observer against its slow sensor alone, on the tour."""
    variants = {
        "observer": _observed(),
        "gain always on": _observed(pause=False),
        "sensor alone": _observed(None),
        "observer with a bias state": _observed(bias=True),
    }
    runs = {
        plant: {
            name: _with_flow_error(follow(c, TOUR, TOUR_TIME, wrong=wrong, slow_flow_sensor=True))
            for name, c in variants.items()
        }
        for plant, wrong in (("nominal", False), ("wrong plant", True))
    }
    claim = {"observer": "works well"}
    rows = [
        Finding(
            name,
            {f"{plant} [kg/h]": rms_errors(runs[plant][name])[3] for plant in runs},
            claim.get(name),
        )
        for name in variants
    ]
    offset = runs["wrong plant"]["observer"]["W error"][0]
    rows.append(
        Finding("offset of the observer, wrong plant [kg/h]", offset, note="it has no bias state")
    )
    return Findings(
        "Gas conditioning: the flow observer",
        "The RMS error of the true outflow, on the nominal and on the wrong plant, when the "
        "flow sensor lags by 1 s. The observer integrates the rate that form A commands, and "
        "ignores the sensor while the reference moves. It beats the sensor when the model is "
        "right, and loses to it when the model is wrong.",
        rows,
        lambda: [(f"Outflow: {plant}", overlay(runs[plant], ["W", "W error"])) for plant in runs],
    )


def noisy_sensors() -> Findings:
    """The testbed's form A with the published noise, with its flow observer or a Kalman filter."""
    noise = {"W_sensor" if name == "W" else name: size for name, size in NOISE.items()}
    noisy = partial(follow, duration=TOUR_TIME, slow_flow_sensor=True, noise=noise)
    runs = {"at rest": noisy(_observed(), []), "on the tour": noisy(_observed(), TOUR)}
    published = {"at rest": ((0.17, 1.79), 0.16), "on the tour": ((0.50, 2.20), 0.21)}
    rows = []
    for label, run in runs.items():
        spread = np.std([run["W_estimate"], run["W_reading"]] - run["W_ref"], axis=1)
        flows, T = published[label]
        rows += [
            Finding(f"deviation of W's estimate and reading {label} [kg/h]", spread, flows),
            Finding(f"heater at a limit {label} [%]", _clipped(run), "close to on-off"),
            Finding(f"RMS error of T {label} [K]", rms_errors(run)[0], T, "not reproduced"),
        ]
    uncertain = GasConditioningTarget().uncertainty.parameters
    law = FilteredFormA(GasConditioning(slow_flow_sensor=True), noise, uncertain)
    filtered = {
        "Kalman filter, at rest": noisy(law, []),
        "Kalman filter, on the tour": noisy(law, TOUR),
        "Kalman filter, on the tour, wrong plant": noisy(law, TOUR, wrong=True),
    }
    for label, run in filtered.items():
        figures = {f"RMS error of {name}": e for name, e in by_output(rms_errors(run)).items()}
        rows.append(Finding(label, figures | {"heater at a limit [%]": _clipped(run)}))
    shown = {"form-a": runs["on the tour"], "filtered": filtered["Kalman filter, on the tour"]}
    return Findings(
        "Gas conditioning: noise",
        "White noise of 0.16 K, 0.03 bar, 2.6 % and 1.79 kg/h a sample, on the nominal plant. "
        "These are the deviations published for the closed loop at rest; the rig's own noise is "
        "not known. The derivative gain passes the noise to the heater, which switches between "
        "its limits and no longer holds the temperature. With an extended Kalman filter between "
        "the same four sensors and the same law, it does. Published figures are measurements.",
        rows,
        lambda: run_plots(shown, ": the tour"),
    )


def _clipped(run: Result) -> float:
    """Return the percentage of the time for which the heater's command is at a limit."""
    return 100 * float(np.isin(run["T_G_cmd"], GasConditioning().ranges["T_G_cmd"]).mean())
