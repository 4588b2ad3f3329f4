"""The design of a prediction by simulation: its ports, its scales, its horizon and its backup."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_count, as_positive, as_vector
from optctl._core.controller import Ports
from optctl._core.errors import InputError, OptctlWarning, SizeLimitError, UnstableError
from optctl._core.limits import Limits, as_limits
from optctl._core.names import index_of, indices_of, reference_name, with_references
from optctl.feedback import ExtendedKalmanFilter, LinearController
from optctl.governors import Simulating, by_name, spans_of
from optctl.laws import LawController, register
from optctl.linear import as_system
from optctl.plants import Delay, NonlinearPlant, SampledModel
from optctl.sets import as_epsilon

from ._backup import Backup, Bounds
from ._conflicts import ChangingMender
from ._loop_model import LoopModel
from ._simulated_rows import AIM, SimulatedRows
from ._survey import Rest, Survey

_VALID_REGION = "the plant's valid region"
_LONGEST_HORIZON = 20_000
_MOST_GROUPS = 48
_PATIENCE = 8  # samples


@register("nonlinear-prediction")
class NonlinearPrediction(Simulating):
    """Predicts by simulating the nonlinear loop. Give it to a governor in place of a set.

    The scalar, cross-section, cascade, vector and command governors take it. They apply a reference
    only after a simulation has shown that holding it keeps every limit over the horizon, and ends
    near a rest with slack to spare (after Bemporad, 1998). A simulation that fails counts as
    unsafe. If even the last reference breaks a limit, the governor backs away by the shortest move,
    measured in spans, that leaves the least sum of squared violations. A reference whose span does
    less than 5 % to a limit of what another's does neither mends that limit nor is held back by it.

    The governor measures the estimator's states, or else the plant's, and then the controller's.
    Last comes `NAME_previous` for each command that the controller's sensors show at once.
    `Series(estimator, governor, controller)` supplies them.

    Args:
        plant: A `NonlinearPlant`, or a linear system.
        limits: On the plant's signals and the references; they need not be linear.
        controller: A linear controller, such as IMC, LQG or PID, whose clipping is simulated. The
            governed references are its own, and then any controls that it leaves alone.
        feedforward: A law with no memory and no sensor, such as a table, that runs before the
            controller and gives it further references or disturbances.
        governed: The signals to govern, in place of the usual ones. They may include measured
            disturbances that can be held back. Other references must stay at the operating point.
        estimator: The filter whose parameters and biases the simulation is to use.
        dt: The sample time; by default the controller's or the estimator's.
        demands: `(lowest, highest)` for references and disturbances. The loop must be stable at
            each rest among them that keeps the limits, and the slowest of those sets the horizon.
        spans: The range over which each reference is used, by which their effects are compared; by
            default that of its demands, or else the move that uses up a limit's slack.
        horizon: In samples; by default until the slowest pole has died away to 1 %.
        backup: If a limit depends on a state that integrates, the references at which that stops;
            by default those of the operating point. A simulation then holds its references for a
            few samples, and goes on to these. They follow the measured disturbances by the linear
            model's gains. When no new plan is safe, the governor goes on with the last one.
        delay: The seconds by which the controls act late, for all or by name.
        adjustable: Numbers in the limits, by name, which become measured disturbances.
        epsilon: The share of each limit's largest slack at rest that must be left at the end.

    Attributes:
        horizon: As given or as chosen.
        backup: The references by name; empty if none is needed.
        reason: A sentence on how the horizon came about.

    Examples:
        >>> from optctl import Equations, ScalarGovernor
        >>> def pendulum(s, p):
        ...     return Equations({"angle": s.speed, "speed": s.torque - np.sin(s.angle) - s.speed})
        >>> plant = NonlinearPlant(pendulum, states=["angle", "speed"], inputs=["torque"])
        >>> prediction = NonlinearPrediction(plant, "speed**2 <= 0.04", dt=0.1)
        >>> ScalarGovernor(prediction).step(0.8, [0.0, 0.0]).round(2), prediction.horizon
        (array([0.36]), 93)
    """

    def __init__(
        self,
        plant: Any,
        limits: Limits,
        *,
        controller: LinearController | None = None,
        feedforward: LawController | None = None,
        governed: str | Iterable[str] | None = None,
        estimator: ExtendedKalmanFilter | None = None,
        dt: float | None = None,
        demands: Mapping[str, ArrayLike] | None = None,
        spans: Mapping[str, float] | None = None,
        horizon: int | None = None,
        backup: Mapping[str, float] | None = None,
        delay: float | Mapping[str, float] = 0.0,
        adjustable: Mapping[str, float] | None = None,
        epsilon: float = 0.004,
    ) -> None:
        self.plant = plant = plant if isinstance(plant, NonlinearPlant) else as_system(plant)
        self.limits = as_limits(limits, plant.outputs)
        if not self.limits:
            raise InputError("a governor needs one limit or more")
        self.dt = _sample_time(plant, controller, estimator, dt)
        self._parts, self._epsilon = (controller, feedforward, estimator, delay), epsilon
        as_epsilon(epsilon)
        demands, spans = by_name(demands, "demands"), by_name(spans, "spans")
        backup = None if backup is None else by_name(backup, "backup")
        adjustable = by_name(adjustable, "adjustable")
        inner = controller.ports if controller else Ports((), (), ())
        v, d = _given(plant, inner, feedforward, governed)
        if taken := adjustable.keys() & {*v, *plant.outputs, *plant.inputs, *plant.states}:
            raise InputError(f"adjustable: the loop has a signal {min(taken)!r} too; rename one")
        d += tuple(adjustable)
        y = (estimator.ports.states if estimator else plant.states) + inner.states
        loop = self._loop(v + d)
        shown = [plant.inputs[j] for j in loop.shown]
        self.ports = Ports(v, y + tuple(f"{name}_previous" for name in shown), v, d)
        point = with_references(loop.model.rest) | adjustable
        self.nominal = as_vector([point[name] for name in v + d], "adjustable")
        at_rest = _controller_at_rest(controller, loop.model.rest)
        self.measurement = np.concatenate([loop.model.nominal, at_rest, [point[n] for n in shown]])
        self._design(Survey(loop, self.measurement, self.nominal), demands, horizon, backup)
        self._span: Array = spans_of(spans, v) if spans else self._span

    def __repr__(self) -> str:
        return f"NonlinearPrediction({self.reason})"

    def _loop(self, given: tuple[str, ...]) -> LoopModel:
        controller, feedforward, estimator, delay = self._parts
        model = SampledModel(self.plant, self.dt, *(estimator.unknowns if estimator else ()))
        late = Delay(self.plant, delay, self.dt)
        return LoopModel(model, controller, late, given, self.limits, feedforward)

    def _where(self, given: Array) -> str:
        names = self.ports.references + self.ports.disturbances
        return ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, given, strict=True))

    def _design(
        self, survey: Survey, demands: Mapping[str, Any], horizon: Any, backup: Any
    ) -> None:
        m, limit_of = len(self.ports.references), survey._loop.limit_of
        if not survey.nominal:
            cause = "gives NaN or leaves its valid region" if survey.has_failed else "finds no rest"
            raise InputError(
                f"at the operating point ({self._where(self.nominal)}) the loop or a limit "
                f"{cause}; move that point, or look for a root or a logarithm of a negative number"
            )
        lowest, highest = self._box(demands)
        integrates = backup is not None or survey.integrating()
        rests = [survey.nominal] if integrates else survey.rests(lowest, highest)
        kept = [rest for rest in rests if rest is survey.nominal or rest.slacks.min() >= 0]
        self._check(survey, kept, limit_of)
        self.backup: dict[str, float] = {}
        if integrates:
            self._backup_gain = survey.backup_gain(m)
            self.backup = dict(zip(self.ports.references, self.nominal.tolist(), strict=False))
            for name, value in (backup or {}).items():
                reference = self.ports.references[self._index(name, m)]
                self.backup[reference] = as_vector(value, name, 1)[0]
        slowest = max(kept, key=lambda rest: rest.slowest)
        settling = int(np.ceil(np.log(0.01) / np.log(max(slowest.slowest, 0.5))))
        settling += len(survey._loop.past.ring) - 1
        self._scale(survey, kept, (highest - lowest)[:m], min(settling, 2000))
        if horizon is not None:
            self.horizon, why = as_count(horizon, "horizon"), "as given"
        elif self.backup:
            self.horizon = self._past_the_peaks(survey, lowest, highest, min(settling, 2000))
            why = "three times as far as the last peak of a limited signal"
        else:
            self.horizon = settling
            why = f"until the loop has settled at its slowest rest, {self._where(slowest.given)}"
        if self.horizon > _LONGEST_HORIZON:
            raise SizeLimitError(
                f"the horizon is {self.horizon} samples ({why}), and the limit is "
                f"{_LONGEST_HORIZON}; sample slower, or give a shorter horizon"
            )
        self.reason = (
            f"it looks {self.horizon} samples ({self.horizon * self.dt:.4g} s) ahead, {why}"
        )
        if self.backup:
            backs = ", ".join(f"{name} = {value:g}" for name, value in self.backup.items())
            self.reason += f"; since a state integrates, each plan ends at {backs}"

    def _index(self, name: str, count: int | None = None) -> int:
        names = (self.ports.references + self.ports.disturbances)[:count]
        if name not in names and reference_name(name) in names:  # `y` may stand for `y_ref`
            name = reference_name(name)
        return index_of(name, names, "reference or disturbance")

    def _box(self, demands: Mapping[str, Any]) -> tuple[Array, Array]:
        lowest, highest = self.nominal.copy(), self.nominal.copy()
        for name, pair in demands.items():
            j = self._index(name)
            lowest[j], highest[j] = np.sort(as_vector(pair, f"the demands on {name}", 2))
        return lowest, highest

    def _check(self, survey: Survey, kept: list[Rest], limit_of: list[Any]) -> None:
        for rest in kept:
            if rest.slowest >= 1:
                raise UnstableError(
                    f"the closed loop is unstable at the rest {self._where(rest.given)}, which "
                    f"keeps the limits (a pole has the size {rest.slowest:.4g}); a governor needs "
                    "a stabilizing controller first, so retune it, or rule that rest out by a limit"
                )
        worst = int(kept[0].slacks.argmin())
        if kept[0].slacks[worst] + limit_of[worst].margin < -1e-9:
            _warn(
                f"the operating point breaks {limit_of[worst].name} by "
                f"{-kept[0].slacks[worst]:.3g}; a run that starts there is outside the limits "
                "until the governor has backed away"
            )
        if survey.undefined:
            _warn(
                f"the equations give NaN or leave their valid region on the way to "
                f"{self._where(survey.undefined[0])}, before any limit is reached; the governor "
                "will refuse such references, so add the missing limit, or narrow the demands"
            )

    def _scale(self, survey: Survey, rests: list[Rest], spans: Array, samples: int) -> None:
        """Find the slack that counts as 1, and a span for each reference that has no demands."""
        rest, m = rests[0], len(spans)
        sizes = np.maximum(np.abs(rest.given[:m]), 1.0)
        effects = []  # of a whole span, from a small step
        for j, probe in enumerate(1e-4 * np.where(spans > 0, spans, sizes)):
            moved = rest.given + probe * np.eye(len(rest.given))[j]
            run = survey.run(rest.state, moved, rest.given, samples, min(samples, 200))
            effects.append(1e4 * np.nan_to_num(np.abs(run - rest.slacks)).max(axis=0))
        size = np.abs([one.slacks for one in rests]).max(axis=0)
        size = np.where(size > 1e-6 * np.max(effects, axis=0), size, np.max(effects, axis=0))
        self._size = np.where(size > 0, size, 1.0)
        steepest = (np.array(effects) / self._size).max(axis=1)
        self._span = np.where(spans > 0, spans, sizes / np.maximum(steepest, 1.0))

    def _past_the_peaks(self, survey: Survey, lowest: Array, highest: Array, samples: int) -> int:
        """Return a horizon for plans that hold each extreme of the demands, and then back up."""
        assert survey.nominal
        m, last = len(self._span), _PATIENCE
        later = np.append(list(self.backup.values()), self.nominal[m:])
        for j, sign in np.ndindex(m, 2):
            first, ends = later.copy(), (lowest[j], highest[j])
            first[j] = ends[sign] if ends[0] < ends[1] else first[j] + (sign - 0.5) * self._span[j]
            run = survey.run(survey.nominal.state, first, later, _PATIENCE, samples + _PATIENCE)
            least = np.minimum.accumulate(np.nan_to_num(run, nan=np.inf))
            fall = np.maximum(run[0] - least[-1], 0.0)
            is_to_come = least - least[-1] > 0.01 * fall + 1e-12 * self._size
            last = max(last, int(is_to_come.any(axis=1).sum()))
        bounds = Bounds(self.limits, self.ports.references, self.dt)
        ramp = (self._span / np.maximum(np.minimum(bounds.fall, bounds.rise), 1e-12)).max()
        return 3 * last + int(4 / 3 * ramp)

    def trouble(self, rows: SimulatedRows) -> str:  # type: ignore[override]
        """Return where the simulation that counts has failed, if it has."""
        if (share := rows.failure()) is None:
            return ""
        seconds = share * self.horizon * self.dt
        return (
            f"; under {self._where(np.append(rows.v, rows.d))}, the equations give NaN or leave "
            f"their valid region {seconds:.3g} s from now"
        )

    def rows(self) -> SimulatedRows:
        """Return the rows for one governor."""
        loop, m = self._loop(self.ports.references + self.ports.disturbances), len(self._span)
        order = np.arange(1, min(self.horizon, _MOST_GROUPS) + 1)
        ends = order + (self.horizon - len(order)) * order**2 // len(order) ** 2
        names = [limit.name for limit in loop.limit_of]
        rows = SimulatedRows(loop=loop, ends=ends, horizon=self.horizon)
        all_names = [*names * (len(ends) + 1), _VALID_REGION]
        rows.lay_out(np.zeros((m, len(all_names))), all_names)
        # A limit on the references alone has no error to allow for.
        given = {*self.ports.references, *self.ports.disturbances}
        is_dynamic = np.array([not set(limit.signals) <= given for limit in loop.limit_of])
        rows.aims = np.append(np.tile(AIM * is_dynamic, len(ends) + 1), 0.0)
        rows.reserve = is_dynamic * (0.0 if self.backup else self._epsilon)
        rows.size, rows.swing = self._size, np.zeros((2, len(names)))
        rows.mender = ChangingMender(rows, self._span)
        rows.bounds, rows.patience = Bounds(self.limits, self.ports.references, self.dt), _PATIENCE
        if self.backup:
            stops = np.array(list(self.backup.values()))
            rows.backup = Backup(stops, self.nominal[m:], self._backup_gain)
        rows.y, rows.d = self.measurement, self.nominal[m:]
        rows.planned = rows.request = rows.previous = rows.v
        rows.mended = rows.safe = rows.refused = rows.v
        rows.held = rows.trial = rows.beyond = rows.slack
        return rows


def _warn(message: str) -> None:
    warnings.warn(message, OptctlWarning, stacklevel=2)


def _given(
    plant: Any, inner: Ports, feedforward: Any, governed: Any
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the names of what is governed, and of the measured disturbances."""
    ahead = getattr(feedforward, "ports", Ports((), (), ()))
    if not isinstance(feedforward, LawController | None) or ahead.measurements or ahead.states:
        raise InputError("feedforward must be a LawController with no measurement and no state")
    made = inner.outputs + ahead.outputs
    wanted = dict.fromkeys(ahead.references + inner.references + plant.controls)
    v, d = (tuple(n for n in names if n not in made) for names in (wanted, plant.disturbances))
    if governed is not None:
        v = tuple((v + d)[i] for i in indices_of(governed, v + d, "reference or disturbance"))
    if not v:
        raise InputError("the loop has no reference to govern; give the plant a control")
    return v, tuple(name for name in d if name not in v)


def _sample_time(plant: Any, controller: Any, estimator: Any, dt: float | None) -> float:
    if not isinstance(controller, LinearController | None):
        raise InputError(
            "the prediction can simulate only a linear controller; write any other one into the "
            "plant's equations"
        )
    if not isinstance(estimator, ExtendedKalmanFilter | None):
        raise InputError("the estimator must be an ExtendedKalmanFilter")
    own = [part.dt for part in (controller, estimator) if part]
    if len({*own, *([] if dt is None else [dt])}) > 1:
        raise InputError(
            f"the controller runs every {own[0]:g} s; leave dt out, or give all one dt"
        )
    return as_positive(own[0] if own else dt or getattr(plant, "dt", None), "dt")


def _controller_at_rest(controller: LinearController | None, rest: Mapping[str, float]) -> Array:
    if controller is None:
        return np.zeros(0)
    system, point = controller.as_system(), with_references(rest)
    w = [point.get(name, usual) for name, usual in zip(system.inputs, system.u0, strict=True)]
    u = [point[name] for name in system.outputs]
    return system.x0 + controller.rest @ np.append(w - system.u0, u - system.y0)
