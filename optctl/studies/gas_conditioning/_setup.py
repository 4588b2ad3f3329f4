"""The testbed's controllers and scenarios, which the comparison and the studies share."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from optctl import PID, Controller, ExactLinearization, InfeasibleError, Limit, simulate
from optctl.feedback import FlatFeedforward, Moves, slow_moves
from optctl.plants import GasConditioning
from optctl.simulation import Result

DT = 0.01
START = {"T": 60.0, "p": 2.0, "phi": 50.0, "W": 30.0}
OUTPUTS = tuple(START)
UNITS = {"T": "degC", "p": "bar", "phi": "%", "W": "kg/h"}
PAIRS = {"T": "T_G_cmd", "p": "A_cmd", "phi": "W_S_cmd", "W": "W_G_cmd"}
NOISE = {"T": 0.16, "p": 0.03, "phi": 2.6, "W": 1.79}  # the published deviations at rest
MOVE_TIME = 0.7  # s, within which the paper wants a set point to change
PUBLISHED_GAINS = {"T": (0.001, 2, 15), "p": (3, 6, 0), "phi": (1, 5, 5), "W": (0.1, 1)}
SETTLING_TIME = 100.0  # s at the start, before a run on a wrong or noisy plant counts

TOUR_TIME = 120.0
_TOUR_OF: dict[str, list[tuple[float, float, float]]] = {  # each move's start, duration and size
    "T": [(5, 50, 3), (65, 50, -3)],
    "p": [(10, 10, 0.5), (45, 15, -1), (90, 10, 0.5)],
    "phi": [(25, 10, 20), (60, 15, -35), (100, 10, 15)],
    "W": [(15, 10, -10), (50, 10, 15), (80, 10, -5)],
}
TOUR = [(at, span, {name: size}) for name, moves in _TOUR_OF.items() for at, span, size in moves]
KINDS = {
    "pi": "four PI loops",
    "pi-ff": "the PI loops with flatness feedforward",
    "form-a": "exact linearization at the state that the reference implies",
    "form-b": "exact linearization at the measured state",
}
_LINEARIZING: dict[str, Any] = {
    "at": START,
    "derivative_filter": 0.1,
    "pairs": PAIRS,
    "clip_first": "T_G_cmd",
    "hold_at_singularity": True,
}


def linearizing(form: str, gains: Mapping[str, Any] | None = None) -> ExactLinearization:
    """Return one of the two forms, by default with the published gains made stable."""
    gains = gains or PUBLISHED_GAINS | ({"p": (3, 6, 4)} if form == "measured" else {})
    return ExactLinearization(GasConditioning(), DT, gains=gains, form=form, **_LINEARIZING)


class SlowedFormA(ExactLinearization):
    """Form A, which plans a reference that its actuators and some limits allow."""

    def __init__(self, limits: Sequence[Limit], margin: float) -> None:
        super().__init__(
            GasConditioning(), DT, gains=PUBLISHED_GAINS, form="reference", **_LINEARIZING
        )
        self._wanted_limits, self._time_margin = limits, margin

    def kept_limits(self, demanded: Moves) -> list[Limit]:
        """Return the limits that are on the plant and hold at the start; it ignores the others."""
        start = GasConditioning().trim(demanded.start)
        on_plant = (limit for limit in self._wanted_limits if set(limit.signals) <= set(start))
        return [limit for limit in on_plant if limit.slack(start) >= limit.margin]

    def slowed(self, demanded: Moves) -> Moves:
        """Return the moves to follow in place of the demanded ones."""
        plant, limits = GasConditioning(), self.kept_limits(demanded)
        return slow_moves(plant, demanded, margin=self._time_margin, limits=limits, stop_short=True)


def design(kind: str) -> Controller:
    """Return one of `KINDS`, designed on the nominal plant."""
    if kind.startswith("form"):
        return linearizing({"form-a": "reference", "form-b": "measured"}[kind])
    plant = GasConditioning()
    gains, integral_times = (40, -20, 0.04, 2), (20, 1, 1, 1)
    actuators: dict[str, Any] = {"ranges": plant.ranges, "anti_windup": "freeze"}
    rest = plant.trim(START)
    pi = PID(gains, integral_times, dt=DT, loops=PAIRS, operating_point=rest, **actuators)
    if kind == "pi":
        return pi
    return FlatFeedforward(plant, DT, feedback=pi, at=START, hold_at_singularity=True)


def follow(
    controller: Controller,
    moves: list[Any],
    duration: float,
    *,
    wrong: bool = False,
    slow_flow_sensor: bool = False,
    noise: Mapping[str, float] | None = None,
) -> Result:
    """Run moves from `START`. On a wrong or noisy plant the loop settles first, unrecorded.

    The wrong plant has 20 % more volume and lag, 20 % less heat flow, and 5 % less valve area and
    steam than it is told to. It starts at the nominal plant's steady state.
    """
    plant = GasConditioning(slow_flow_sensor=slow_flow_sensor)
    state = plant.trim(START).x.copy()
    if wrong:
        factors = dict.fromkeys(("V", "tau_W_G", "tau_T_G", "tau_W_S", "tau_A"), 1.2)
        factors |= {"g_G": 0.8, "g_S": 0.8, "valve_gain": 0.95, "steam_gain": 0.95}
        nominal = plant.parameter_values
        plant = plant.with_parameters(**{name: k * nominal[name] for name, k in factors.items()})
        state[:2] *= factors["V"]
    wait = SETTLING_TIME if wrong or noise else 0.0
    delayed = Moves(START, [(time + wait, length, change) for time, length, change in moves])
    profile = delayed.profile(controller, duration + wait)
    run = simulate(plant, controller, profile, initial=state, noise=noise)
    if run.stopped:
        raise InfeasibleError(f"the run stopped at {run.stopped.time:g} s: {run.stopped.cause}")
    kept = slice(round(wait / DT), None)
    return dataclasses.replace(
        run,
        time=run.time[kept] - wait,
        traces={name: values[kept] for name, values in run.traces.items()},
        status=run.status[kept],
    )


def errors(run: Result) -> np.ndarray:
    """Return `y - r`, with a row for each output."""
    return np.array([run[name] - run[f"{name}_ref"] for name in OUTPUTS])


def rms_errors(run: Result) -> np.ndarray:
    """Return each output's root-mean-square error."""
    return np.sqrt(np.mean(errors(run) ** 2, axis=1))


def by_output(values: np.ndarray) -> dict[str, float]:
    """Return a value for each output, under its name and unit."""
    return dict(zip((f"{name} [{UNITS[name]}]" for name in OUTPUTS), values.tolist(), strict=True))
