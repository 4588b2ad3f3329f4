"""Reference steps under the air path's IMC, on the nonlinear plant."""

from collections.abc import Iterator
from typing import Any

from optctl import Profile, simulate
from optctl.linear import StepMetrics, step_metrics
from optctl.plants import FuelCell
from optctl.simulation import Result
from optctl.studies import Finding, Findings, overlay

from ._models import CONTROLS, OUTPUTS, TAU, air_path_imc

_STEPS = {"W_cp": 3.0, "p_sm": 0.1}  # g/s, bar
_START, _END, _DELAY = 0.5, 8.0, 0.01  # s
_TAUS = (0.1, 0.2, 0.4, 0.8)


def _run(plant: FuelCell, stepped: str, tau: Any = TAU, delay: float = 0.0) -> Result:
    rest = plant.trim()
    steps = {name: step if stepped in (name, "both") else 0.0 for name, step in _STEPS.items()}
    levels = {name: [rest[name], rest[name] + step] for name, step in steps.items()}
    profile = Profile.steps([0.0, _START], levels, duration=_END)
    return simulate(plant, air_path_imc(tau), profile, dt=_DELAY, initial=rest, delay=delay)


def _metrics(run: Result, name: str) -> StepMetrics:
    after = run.time >= _START
    return step_metrics(run.time[after], run[name][after], final=run[f"{name}_ref"][-1])


def imc_steps() -> Findings:
    """Steps in flow and pressure under IMC, with and without 10 ms of actuator delay."""
    plant, rows = FuelCell(), []
    runs = {
        name: {"no delay": _run(plant, name), "10 ms late": _run(plant, name, delay=_DELAY)}
        for name in OUTPUTS
    }
    for name, cases in runs.items():
        for case, run in cases.items():
            shape = _metrics(run, name)
            figures = {
                "rise time, 10 to 90 % [s]": shape.rise_time,
                "settling time, to 2 % [s]": shape.settling_time,
                "overshoot [%]": shape.overshoot_percent,
            }
            rows.append(Finding(f"{name}, {case}", figures, "rises in about 1 s, little overshoot"))
    runs["both"] = {"no delay": _run(plant, "both")}
    throttle = runs["both"]["no delay"]["u_om"]
    swing = throttle.min() - throttle[0], throttle[-1] - throttle[0]
    rows.append(Finding("u_om after both steps: dip, final change", swing, "closes, then opens"))

    def plots() -> Iterator[tuple[str, Any]]:
        for name, cases in runs.items():
            yield f"A step in {name}", overlay(cases, OUTPUTS + CONTROLS)

    return Findings(
        "IMC steps",
        "The IMC of the three-state model, with tau = 0.2 s and a sample time of 20 ms, runs the "
        "nine-state plant at 190 A. The flow's reference steps by 3 g/s, or the pressure's by "
        "0.1 bar, or both do.",
        rows,
        plots,
    )


def tau_sweep() -> Findings:
    """Each of the IMC's two time constants tunes its own output."""
    plant, rows, shown = FuelCell(), [], {}
    for tuned in OUTPUTS:
        for name in OUTPUTS:
            taus = {
                f"tau = {t:g} s": [t if each == tuned else TAU for each in OUTPUTS] for t in _TAUS
            }
            runs = {label: _run(plant, name, tau) for label, tau in taus.items()}
            rows.append(
                Finding(
                    f"rise time of {name} against the tau of {tuned} [s]",
                    {label: _metrics(run, name).rise_time for label, run in runs.items()},
                    "follows tau" if name == tuned else "stays",
                )
            )
            shown[f"A step in {name}, against the tau of {tuned}"] = runs

    def plots() -> Iterator[tuple[str, Any]]:
        for heading, runs in shown.items():
            yield heading, overlay(runs, OUTPUTS + CONTROLS)

    return Findings(
        "The IMC's time constants",
        "One time constant takes the values 0.1, 0.2, 0.4 and 0.8 s while the other stays at "
        "0.2 s, on the nine-state plant at 190 A. What coupling remains comes from the difference "
        "between that plant and the three-state model.",
        rows,
        plots,
    )
