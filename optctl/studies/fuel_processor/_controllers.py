"""Whole controllers for the nonlinear fuel processor, which read only `T` and `y`."""

import dataclasses
from collections.abc import Sequence
from functools import cache

import numpy as np

from optctl import (
    LQG,
    MPC,
    PID,
    Controller,
    Limit,
    LinearSystem,
    Observer,
    Ports,
    ScalarGovernor,
    Series,
    close_loop,
    maximal_admissible_set,
)
from optctl.governors import NonlinearPrediction
from optctl.laws import OK, Law, LawController, Lookup, kernel
from optctl.plants import FuelProcessor
from optctl.studies import Target

from ._design import (
    CONTROLS,
    LOADS,
    SENSOR_NOISE,
    SENSORS,
    WEIGHTS,
    nominal_plant,
    printed_lqg,
    printed_pi,
    rest_at,
    trim_slopes,
)

FAST, SLOW = 0.02, 0.1  # s: the loops and the observer; the governor and MPC
CURRENTS = np.arange(20.0, 301.0, 2.0)  # A, the breakpoints of the feedforward
_HALF_LOAD = LOADS["50 %"]
_BEND = "valve_bend"


@cache
def _operating_line() -> dict[str, np.ndarray]:
    """Return every signal at rest, at each of `CURRENTS`."""
    rests = [rest_at(current) for current in CURRENTS]
    return {name: np.array([rest[name] for rest in rests]) for name in rests[0]}


@cache
def _model() -> LinearSystem:
    return nominal_plant().linearize(rest_at(_HALF_LOAD))


class _BendLaw(Law):
    table: Lookup

    @kernel
    def reset(self) -> None:
        self.table.at(self.d[0], self.u)

    @kernel
    def step(self) -> int:
        self.table.at(self.d[0], self.u)
        return OK


def _valve_bend() -> LawController:
    """Return what gives how far the valve's trim command lies above its tangent at half load.

    A linear law feeds the tangent forward itself. With this as a further disturbance it gives the
    whole trim command, and so knows when the valve saturates. The blower's trim is a straight line.
    """
    tangent = _model().u0[1] + trim_slopes(_model())[1] * (CURRENTS - _HALF_LOAD)
    law = _BendLaw(table=Lookup(CURRENTS, (_operating_line()["u_valve"] - tangent)[:, None]))
    return LawController(Ports((), (), (_BEND,), ("I_st",)), None, law, disturbance=_HALF_LOAD)


def _with_bend(model: LinearSystem) -> LinearSystem:
    """Return the model in which the valve's bend is a measured loss from its command."""
    return model.replace(
        B=np.column_stack([model.B, -model.B[:, 1]]),
        D=np.column_stack([model.D, -model.D[:, 1]]),
        inputs=[*model.inputs, _BEND],
        disturbances=[*model.disturbances, _BEND],
        u0=[*model.u0, 0.0],
    )


def pi_law(dt: float = FAST, air: float = 1.0, fuel: float = 1.0) -> PID:
    """Return the PI loops on top of the feedforward; gains of 0 leave that alone."""
    model = _with_bend(_model())
    slopes = dict(zip(model.disturbances, trim_slopes(model).T, strict=True))
    return printed_pi(model, dt, air=air, fuel=fuel, feedforward=slopes)


def lqg_law(dt: float = FAST) -> LQG:
    """Return the printed LQG, at the nonlinear plant's own set points."""
    at = _model().select(SENSORS)
    model = FuelProcessor.printed().replace(x0=at.x0, u0=at.u0, y0=at.y0)
    return printed_lqg(_with_bend(model), dt)


def mpc_law(limits: Sequence[Limit], horizon: int, move_weight: float, soft_weight: float) -> MPC:
    """Return an MPC that moves the blower and the valve; only limits on those two are hard."""
    dt = _period(limits)
    return MPC(
        _with_bend(_model()).discretize(dt),
        horizon=horizon * round(SLOW / dt),
        control_horizon=[round(SLOW / dt)] * horizon,
        output_weight=[*WEIGHTS["output_weight"], 0, 0],
        move_weight=move_weight * np.array(WEIGHTS["input_weight"]),
        limits=[
            limit if set(limit.signals) <= set(CONTROLS) else dataclasses.replace(limit, soft=True)
            for limit in limits
        ],
        measured=SENSORS,
        soft_weight=soft_weight,
    )


def ungoverned(law: Controller) -> Series:
    """Return one of the laws above as a whole controller."""
    return Series(_valve_bend(), law, internal=[_BEND])


def governed(law: PID | LQG, limits: Sequence[Limit], filter_gain: float = 1.0) -> Series:
    """Return a law behind an observer, and a governor that holds back the current."""
    loop = close_loop(_model(), law).select(inputs="I_st").replace(disturbances=())
    tightened = [dataclasses.replace(limit, margin=_margin(limit)) for limit in limits]
    sampled = loop.discretize(_period(limits))
    admissible = maximal_admissible_set(sampled, tightened, incremental=True)
    observer = Observer(
        _model(),
        measured=SENSORS,
        sensor_noise=np.square(list(SENSOR_NOISE.values())),
        bias=CONTROLS,
        bias_noise=0.01,
        dt=FAST,
    )
    governor = ScalarGovernor(admissible, recovery=0.2, filter_gain=filter_gain)
    return Series(observer, governor, _valve_bend(), law, internal=[_BEND])


def governed_by_simulation(law: PID | LQG, limits: Sequence[Limit], target: Target) -> Series:
    """As `governed`, with an extended Kalman filter and a nonlinear prediction."""
    estimator, bend = target.estimator(FAST), _valve_bend()
    prediction = NonlinearPrediction(
        nominal_plant(),
        limits,
        controller=law,
        feedforward=bend,
        governed="I_st",
        estimator=estimator,
        demands=target.demands.ranges,
    )
    return Series(estimator, ScalarGovernor(prediction), bend, law, internal=[_BEND])


def _period(limits: Sequence[Limit]) -> float:
    """Return the sample time of the governor and MPC. A rate is judged at every fast sample."""
    return FAST if any("rate" in limit.text for limit in limits) else SLOW


def _margin(limit: Limit) -> float:
    """Return the limit's own margin, plus the observer's error where the operating line meets it.

    At rest the observer's estimates lie on the tangent of that line at half load. Signals that are
    measured or commanded have no such error, so the usual limits get no margin.
    """
    line, half = _operating_line(), rest_at(_HALF_LOAD)
    slopes = {
        name: np.interp(_HALF_LOAD, CURRENTS, np.gradient(line[name], CURRENTS)) for name in line
    }
    seen = {name: half[name] + slopes[name] * (CURRENTS - _HALF_LOAD) for name in line}
    seen |= {name: line[name] for name in (*SENSORS, *CONTROLS, "I_st")}
    true, believed = (limit.slack(signals) + 0 * CURRENTS for signals in (line, seen))
    edges = np.flatnonzero(np.diff(true >= limit.margin))
    return limit.margin + float((believed - true)[[*edges, *edges + 1]].max(initial=0))
