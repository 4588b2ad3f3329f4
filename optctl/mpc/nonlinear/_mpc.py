"""Nonlinear model predictive control."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import as_count, as_positive
from optctl._core.controller import Ports, StepInfo
from optctl._core.errors import InputError, SizeLimitError
from optctl._core.limits import Limits, as_limits
from optctl._core.names import index_of, indices_of, reference_name
from optctl.feedback import ExtendedKalmanFilter
from optctl.laws import LawController, register
from optctl.linear import LinearSystem, as_system
from optctl.mpc import (
    SOFT_WEIGHT,
    TERMINAL_NAME,
    Plan,
    SoftWeight,
    Tuning,
    checked_offset,
    choose_offsets,
    conflict_message,
    is_state_feedback,
    soft_weights,
)
from optctl.plants import Delay, NonlinearPlant, SampledModel
from optctl.solvers import SOLVERS

from ._ending import Ending, end_in, weigh_end
from ._flow import Flow
from ._law import LOST, UNDEFINED, UNSOLVED, NonlinearLaw
from ._newton import NewtonStep
from ._stage import Stage

_MOST_PASSES = 10_000
_LARGEST_QP = 10_000_000  # entries
_FAILURES = {
    UNDEFINED: "the equations give NaN or infinity along the plan, or are too fast to integrate",
    UNSOLVED: "the solver found no step",
    LOST: "the equations give NaN or infinity at the estimate, so the filter starts anew",
}


@register("nmpc", "", "nonlinear-mpc")
class NonlinearMPC(LawController):
    """Minimizes the cost of `MPC` along a plant's nonlinear equations, within nonlinear limits.

    Each sample shifts the last plan and improves it by one Gauss-Newton step, which is one QP: the
    real-time iteration of Diehl, Bock and Schloeder (2005). Such a step keeps the limits' tangents
    along the last plan. With more `passes` it goes on until the plan has converged.

    The ports, the preview, the statuses and the order in which hard limits give way are those of
    `MPC`, as are the arguments that are not listed here. The plant's ranges and its valid region
    are hard limits. `info` also has `passes`, and the `change` of the plan in the last of them.

    Args:
        plant: A `NonlinearPlant`, or a linear system.
        dt: The sample time.
        limits: On the plant's signals, their rates and the references; they need not be linear.
        feedback: `"output"` reads the sensors, through an `ExtendedKalmanFilter`. `"state"` reads
            the states, and uses that filter only if there is more to read or to learn.
        measured: The signals that have a sensor; by default the plant's.
        offset: Where the filter's biases act: `"output"`, `"input"`, `"state"` or `"none"`.
            `"auto"` is `"output"`, but a weighted output that integrates gets one of another kind.
        noise: The sensors' standard deviations by name, or a factor on the filter's default.
        terminal_weight: `"lqr"` uses the linear model at the end of the plan. A numeric weight
            is on the distance from a steady state that one Newton step finds from there, with the
            slopes of the operating point. That steady state does not heed `cost`.
        terminal_set: `"invariant"` is the set of the linear model at the operating point, with
            what that model misses at the end of the plan as a constant offset. It takes the limits
            that are linear in the signals, and is a guarantee only for a linear plant.
        solver: `"auto"` is `"kernel"`. The others are set up anew for each QP, which is slow.
        form: `"auto"` or `"condensed"`, which are the same.
        parameters: `(lowest, highest)` for each parameter that the filter is to learn.
        delay: The seconds by which the controls act late. The horizon starts after them.
        demanded: Controls that get a reference, from which `input_weight` weighs their distance.
        cost: Text that is added to the cost at the steps 0 to N - 1, such as `"-price * flow"`.
        passes: The most Gauss-Newton steps in a sample.
        tolerance: They stop once no state or control changes by more than this share of its size.
            Below 1e-4, it also tightens the integration.

    Attributes:
        estimator: The filter, if there is one. `simulate` records its estimates.

    Examples:
        >>> from optctl import Equations
        >>> def tank(s, p):
        ...     return Equations({"level": s.inflow - 0.5 * s.level**0.5})
        >>> plant = NonlinearPlant(
        ...     tank, states=["level"], inputs=["inflow"], nominal={"level": 1, "inflow": 0.5}
        ... )
        >>> mpc = NonlinearMPC(
        ...     plant, dt=0.1, horizon=20, output_weight=1, move_weight=0.01,
        ...     limits="inflow^2 * level <= 4", passes=20,
        ... )
        >>> mpc.step(reference=3.0, measurement=1.0).round(6), mpc.info.active
        (array([2.]), ('inflow^2 * level <= 4',))
    """

    law: NonlinearLaw

    def __init__(
        self,
        plant: Any,
        *,
        dt: float,
        horizon: int,
        output_weight: ArrayLike,
        move_weight: ArrayLike,
        limits: Limits = (),
        feedback: str = "output",
        solver: str = "auto",
        measured: str | Iterable[str] | None = None,
        offset: str = "auto",
        noise: float | Mapping[str, float] = 1.0,
        control_horizon: int | Iterable[int] | None = None,
        input_weight: ArrayLike = 0.0,
        weigh_feedthrough: bool = False,
        soft_weight: SoftWeight = SOFT_WEIGHT,
        terminal_weight: ArrayLike | str | None = None,
        terminal_set: Any = None,
        form: str = "auto",
        iterations: int | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
        delay: float = 0.0,
        demanded: str | Iterable[str] = (),
        cost: str | None = None,
        passes: int = 1,
        tolerance: float = 1e-4,
    ) -> None:
        self.plant = plant = plant if isinstance(plant, NonlinearPlant) else as_system(plant)
        dt, delay = as_positive(dt, "dt"), as_positive(delay, "delay", allow_zero=True)
        _check_options(solver, form, passes)
        linear = plant.discretize(dt) if isinstance(plant, LinearSystem) else plant.linearize()
        self._system = system = linear.discretize(dt)
        weights = output_weight, move_weight, input_weight
        tuning = Tuning.checked(system, horizon, control_horizon, *weights, weigh_feedthrough)
        if np.linalg.eigvalsh(_unit(tuning.S + tuning.R))[0] < 1e-13:
            raise InputError(
                "the cost may not decide every move; give each control a move_weight above 0"
            )
        self.horizon, self.limits = tuning.horizon, as_limits(limits, plant.outputs)
        self.estimator = estimator = _estimator(
            plant, dt, tuning, feedback, measured, offset, noise, parameters, delay
        )
        model = SampledModel(plant, dt, *(estimator.unknowns if estimator else ()))
        controls = [plant.controls[j] for j in indices_of(demanded, plant.controls, "control")]
        followed = tuple(dict.fromkeys((*plant.outputs, *controls)))
        stage = Stage(model, followed, self.limits, cost)
        if isinstance(terminal_weight, str):
            index_of(terminal_weight, ("lqr",), "terminal_weight")
        elif terminal_weight is not None:
            weigh_end(stage, tuning, linear, terminal_weight)
        ending = None if terminal_set is None else end_in(stage, tuning, linear, terminal_set)
        self._outputs = stage.outputs
        law = NonlinearLaw(stage=stage.function(tuning), references=len(followed))
        law.most_passes, law.tolerance = passes, as_positive(tolerance, "tolerance")
        law.flow, law.bounds = Flow(model, stage.scale(), tolerance), stage.bounds
        law.estimator = estimator.law if estimator else None
        lag = int(Delay(plant, delay, dt).lags.max())
        _lay_out(law, stage, tuning, lag, soft_weight, ending, solver, iterations)
        law.newton.has_tail = isinstance(terminal_weight, str)
        rest, sensors = model.rest, estimator.ports.measurements if estimator else plant.states
        self.trace_names = estimator.trace_names if estimator else ()
        references = tuple(map(reference_name, followed))
        self.default_references = {
            reference_name(name): rest[name]
            for name, weight in zip(plant.outputs, tuning.Q.diagonal(), strict=True)
            if not weight and name not in controls
        }
        super().__init__(
            Ports(references, sensors, plant.controls, plant.disturbances),
            dt,
            law,
            output=[rest[name] for name in plant.controls],
            disturbance=[rest[name] for name in plant.disturbances],
            at_rest=[rest[name] for name in followed + sensors],
            preview=tuning.horizon + 1 + lag,
        )

    @property
    def plan(self) -> Plan:
        """The plan of the last step."""
        if self.law.age != 0:
            raise InputError("the last step found no plan; call step first, and see info")
        outputs, law = [], self.law
        for k in range(self.horizon + 1):
            law.evaluate(k)
            outputs.append(self._outputs(law.stage.argument).full().ravel())
        return Plan(self._system, law.planned, np.array(outputs))

    def _describe(self) -> StepInfo:
        law, newton = self.law, self.law.newton
        details: dict[str, Any] = {"broken": {}, "conflict": {}}
        details |= {"passes": law.passes, "change": float(law.change)}
        message = _FAILURES.get(law.failure, "")
        if law.age != 0:
            used = "the last output is held" if law.age < 0 else "the last plan goes on"
            return StepInfo(self.status, message=message and f"{message}; {used}", details=details)
        for i, (limit, step) in enumerate(zip(law.limit_of, newton.step_of.tolist(), strict=True)):
            if newton.forces[i] and newton.qp.give[i] and newton.slacks[i] < 0:
                details["broken"].setdefault(law.limit_names[limit], step)
            if newton.blamed[i] and self.status == "infeasible":
                details["conflict"][law.limit_names[limit]] = step
        if self.status == "infeasible":
            details["conflict"] = conflict = details["conflict"] or details["broken"]
            message = conflict_message("no plan near the last one", conflict)
        elif self.status == "fallback":
            message = f"{message or _FAILURES[UNSOLVED]}; a second attempt succeeded"
        return StepInfo(self.status, None, self._active(), message, details)


def _unit(weight: Any) -> Any:
    sizes = np.sqrt(np.where(weight.diagonal() > 0, weight.diagonal(), 1.0))
    return weight / np.outer(sizes, sizes)


def _check_options(solver: str, form: str, passes: int) -> None:
    index_of(solver, SOLVERS, "solver")
    index_of(form, ("auto", "condensed"), "form of a nonlinear MPC")
    if as_count(passes, "passes") > _MOST_PASSES:
        raise SizeLimitError(f"passes may be {_MOST_PASSES} at most; loosen the tolerance instead")


def _estimator(
    plant: Any,
    dt: float,
    tuning: Tuning,
    feedback: str,
    measured: Any,
    offset: str,
    noise: Any,
    parameters: Any,
    delay: float,
) -> ExtendedKalmanFilter | None:
    signals = plant.outputs + plant.inputs + plant.states
    is_state, offset = is_state_feedback(feedback), checked_offset(offset)
    usual = () if is_state else getattr(plant, "sensors", plant.outputs)
    sensors = [signals[i] for i in indices_of(usual if measured is None else measured, signals)]
    if is_state:
        if not (sensors or parameters) and offset in ("auto", "none"):
            return None
        sensors = list(dict.fromkeys((*plant.states, *sensors)))
    bias = {"input": plant.controls, "state": plant.states, "none": ()}.get(offset)
    if bias is None and not is_state:
        bias = _usual_biases(tuning, [name for name in sensors if name not in plant.inputs])
    return ExtendedKalmanFilter(
        plant, dt, measured=sensors, noise=noise, parameters=parameters, bias=bias, delay=delay
    )


def _usual_biases(tuning: Tuning, sensors: list[str]) -> list[str]:
    """Return the sensors; but a weighted one that integrates cannot be told from its own bias."""
    system = tuning.sizes.system
    outputs = [i for i, name in enumerate(system.outputs) if name in sensors]
    chosen = choose_offsets(system, outputs, "output", tuning.sizes)[0] if outputs else []
    if all(("outputs", system.outputs[i]) in chosen or not tuning.Q[i, i] for i in outputs):
        return sensors
    others = [name for name in sensors if name not in system.outputs]
    return list(dict.fromkeys([*(name for _, name in chosen), *others]))


def _lay_out(
    law: NonlinearLaw,
    stage: Stage,
    tuning: Tuning,
    lag: int,
    soft: SoftWeight,
    ending: Ending | None,
    solver: str,
    iterations: Any,
) -> None:
    """Give the law its QP and its arrays."""
    model, rows, m, count = stage.model, stage.rows, len(tuning.S), tuning.horizon + 1
    plant, node = model.plant, stage.node
    weights = soft_weights(soft, [row.name for row in rows if row.is_soft])
    if count * (len(rows) + m + node) * (m * len(tuning.moves) + m + node) > _LARGEST_QP:
        raise SizeLimitError(
            f"{len(tuning.moves)} moves and {len(rows)} limits over {count - 1} steps are too many "
            "for a dense QP; shorten the horizon, or hold the moves longer with control_horizon"
        )
    softness = np.array([row.is_soft * weights.get(row.name, weights[""]) ** -0.5 for row in rows])
    iterations = None if iterations is None else as_count(iterations, "iterations")
    law.newton = NewtonStep(tuning, node, rows, softness, ending, solver, iterations)
    names = [row.name for row in rows] + [TERMINAL_NAME] * (len(law.newton.rank) - len(rows))
    law.limit_names = tuple(dict.fromkeys(names))
    law.limit_of = np.array([law.limit_names.index(names[i]) for i in law.newton.source], int)
    law.region, law.inside = np.array([*stage.region], int), np.array([*stage.region.values()])
    law.controls = np.array(indices_of(plant.controls, plant.inputs), int)
    law.disturbances = np.array(indices_of(plant.disturbances, plant.inputs), int)
    law.weighs_first, law.nominal = tuning.first == 0, model.nominal
    law.estimate, law.inputs, law.start = model.nominal, np.zeros(len(plant.inputs)), np.zeros(node)
    law.pending, law.plan = np.zeros((lag, m)), np.zeros((count, m + node))
    law.planned = law.before = np.zeros((count, m))
    law.substeps, law.age = np.zeros(count, int), -1
