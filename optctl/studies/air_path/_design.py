"""The linear design: the IMC loop, its limits in linear form, and each kind of governor."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import casadi
import numpy as np

import optctl
from optctl import (
    IMC,
    Controller,
    CrossSection,
    InputError,
    Limit,
    LinearSystem,
    close_loop,
    connect,
)
from optctl.linear import gain
from optctl.plants import ReducedFuelCell

from ._setpoints import SetpointMap, nominal_plant

DT = 0.02
DESIGN_POINT = {"v_cm": 180.0, "u_om": 0.45, "I_st": 190.0}
_SPANS = {"W_cp_ref": 80.0, "p_sm_ref": 1.3, "I_st": 290.0}
OER_LIMIT = Limit("oer >= 1.8")
DRAWS_CURRENT = Limit("I_st >= 1")  # without a current, oer has no value


@cache
def design_model(full: bool = False) -> LinearSystem:
    """Return the three-state model at the design point, or the full one, with I_st as a control."""
    plant = nominal_plant() if full else ReducedFuelCell()
    return plant.linearize(DESIGN_POINT).replace(disturbances=())


def air_imc(tau: float, throttle: bool) -> IMC:
    """Return the IMC of flow and pressure; without a throttle, that of the flow alone."""
    outputs, inputs = (["W_cp", "p_sm"], ["v_cm", "u_om"]) if throttle else (["W_cp"], ["v_cm"])
    ranges = {name: nominal_plant().ranges[name] for name in inputs}
    return IMC(design_model().select(outputs, inputs), tau=tau, dt=DT, ranges=ranges)


def bounds_oer_below(limit: Limit) -> bool:
    """Return whether a limit is a lower bound on oer."""
    return limit.signals == ("oer",) and limit.bounds is not None and limit.bounds[0] > 0


def with_oer_limit(limits: Sequence[Limit]) -> tuple[Limit, ...]:
    """Return the limits, after the usual one on oer unless they have a lower bound on it."""
    return tuple(limits) if any(map(bounds_oer_below, limits)) else (OER_LIMIT, *limits)


class LimitedModel:
    """A design model with limits that are linear in its outputs.

    A bound on oer is multiplied by the oxygen that reacts, which makes it linear at every load.
    Any other limit on oer, and any nonlinear one, becomes a further output: the governor measures
    its true slack, and predicts only its changes by the tangent.

    Attributes:
        model: The three-state model, or the full one if a limit names a signal that only it has.
        named: The signals that the limits name.
        slacks: The names of the further outputs.
        measure: CasADi's symbols for `signals`, and the expressions of `slacks` in those.
    """

    def __init__(self, limits: Sequence[Limit]) -> None:
        for limit in limits:
            limit.check_signals(design_model(full=True).operating_point)
        self.named = {name for limit in limits for name in limit.signals}
        self.is_full = not self.named <= set(design_model().operating_point)
        model = design_model(self.is_full)
        self.signals = tuple(model.operating_point)
        vector = casadi.SX.sym("signals", len(self.signals))
        symbols = dict(zip(self.signals, casadi.vertsplit(vector), strict=True))
        self.limits: list[Limit] = []
        slacks: dict[str, Any] = {}
        for limit in limits:
            if limit.signals == ("oer",) and limit.bounds and not limit.linearize:
                self.limits += _oxygen_limits(limit)
            elif re.search(r"\brate\s*\(", limit.text) or (
                limit.is_linear and (limit.linearize or "oer" not in limit.signals)
            ):
                self.limits.append(limit)
            else:
                for slack in limit.slacks(symbols):
                    name = f"slack_{len(slacks) + 1}"
                    scale = symbols["W_O2_rct"] if "oer" in limit.signals else 1.0
                    slacks[name] = (slack - limit.margin) * scale
                    self.limits.append(Limit(f"{name} >= 0", limit.name))
        self.slacks = tuple(slacks)
        column = casadi.vertcat(casadi.SX(0, 1), *slacks.values())
        self.measure = vector, column
        tangent = casadi.Function("tangent", [vector], [column, casadi.jacobian(column, vector)])
        value, slope = (part.full() for part in tangent(list(model.operating_point.values())))
        self.model = self._with_outputs(model, value.ravel(), slope)

    def _with_outputs(self, model: LinearSystem, value: Any, slope: Any) -> LinearSystem:
        for name, row, level in zip(self.slacks, slope, value, strict=True):
            if not (np.isfinite([level, *row]).all() and row.any()):
                text = next(limit.name for limit in self.limits if name in limit.signals)
                raise InputError(
                    f"the limit {text!r} has no tangent at the design point (190 A, 180 V, 0.45), "
                    "so no governor can be designed for it; write it as a linear limit"
                )
        n, m = model.B.shape
        rows = np.vstack([np.hstack([model.C, model.D]), np.eye(n + m)])
        names = model.outputs + model.states + model.inputs
        added = slope @ rows[[names.index(name) for name in self.signals]]
        return model.replace(
            C=np.vstack([model.C, added[:, :n]]),
            D=np.vstack([model.D, added[:, n:]]),
            outputs=model.outputs + self.slacks,
            y0=np.concatenate([model.y0, value]),
        )


def _oxygen_limits(limit: Limit) -> list[Limit]:
    lowest, highest = limit.bounds or (-np.inf, np.inf)
    sides = [(">=", lowest + limit.margin), ("<=", highest - limit.margin)]
    return [
        dataclasses.replace(limit, text=f"W_O2_in {relation} {level!r} * W_O2_rct", margin=0.0)
        for relation, level in sides
        if np.isfinite(level)
    ]


def governed_loop(kind: str, model: LinearSystem, imc: IMC, setpoints: SetpointMap) -> LinearSystem:
    """Return the loop that a governor sees; for `load` it starts at the linearized map."""
    references = imc.ports.references
    loop = close_loop(model, imc).select(inputs=[*references, "I_st"])
    if kind != "load":
        return loop
    current = DESIGN_POINT["I_st"]
    slope = np.subtract(setpoints(current + 0.5), setpoints(current - 0.5))[: len(references)]
    line = gain(slope, inputs=["I_st"], outputs=references, u0=current, y0=loop.u0[:-1])
    return connect(loop, line, outputs=loop.outputs)


def spans(references: Sequence[str]) -> dict[str, float]:
    """Return how far the set-point map moves these references, from idle to full load."""
    return {name: _SPANS[name] for name in references}


def admissible_set(loop: LinearSystem, limits: Sequence[Limit], tuning: Mapping[str, float]) -> Any:
    """Return the loop's set, in incremental form."""
    return optctl.maximal_admissible_set(
        loop, limits, epsilon=tuning["epsilon"], incremental=True, ranges="I_st >= 0"
    )


def design_governor(
    kind: str, loop: LinearSystem, admissible: Any, tuning: Mapping[str, float]
) -> Controller:
    """Return a governor on a set or a simulation: the current comes first, the pressure next."""
    shared: dict[str, Any] = {"recovery": tuning["recovery"], "filter_gain": tuning["filter_gain"]}
    if kind in ("load", "scalar"):
        return optctl.ScalarGovernor(admissible, **shared)
    flow, *others = loop.inputs
    if kind == "cascade":
        # With further limits, one that the current hardly touches must not hold it back.
        shared["yields"] = spans(loop.inputs) if len(admissible.limits) > 1 else None
        stages: list[Any] = [CrossSection(flow, tuning["band"]), *others]
        return optctl.CascadeGovernor(admissible, stages, **shared)
    pressure = [tuning["pressure_weight"]] * (len(others) - 1)
    weight = np.array([1.0, *pressure, tuning["current_weight"]]) / loop.u0**2
    if kind == "vector":
        return optctl.VectorGovernor(admissible, weight, **shared)
    if kind == "command":
        return optctl.CommandGovernor(admissible, weight, band={flow: tuning["band"]}, **shared)
    if kind == "extended":
        return optctl.ExtendedCommandGovernor(admissible, weight, **shared)
    return optctl.PlanningGovernor(admissible, weight, horizon=int(tuning["horizon"]), **shared)
