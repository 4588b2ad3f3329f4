"""What all governors share: their ports, their prediction, and the report on a step."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from optctl._core.arrays import Array, as_positive
from optctl._core.controller import Ports, StepInfo
from optctl._core.errors import InputError
from optctl._core.names import index_of, indices_of
from optctl.laws import LawController
from optctl.sets import AdmissibleSet

from ._governor_law import GovernorLaw, Recovery
from ._mender import Mender
from ._rows import Rows, Rule
from ._set_prediction import SetPrediction

_REACHED = StepInfo(kappa=1.0)


class Simulating(ABC):
    """A prediction that a governor takes in place of a set.

    Attributes:
        nominal: The references and the disturbances at the operating point.
        measurement: The governor's measurement there.
    """

    ports: Ports
    dt: float
    nominal: Array
    measurement: Array

    @abstractmethod
    def rows(self) -> Rows:
        """Return the rows for one governor."""

    @abstractmethod
    def trouble(self, rows: Rows) -> str:
        """Return what to add to the message of a step that is outside the rows."""


class Governor(LawController):
    """The base of the governors: it passes on references, changed as the set demands.

    The measurement is the loop's state, followed in incremental form by the limited outputs. Where
    no output on offer is admissible, `info.status` is `"outside"`, and `info["violation"]` is the
    worst row's shortfall; 1 is about the distance from the center of the set to a limit.

    A subclass calls `__init__`, and then `use` with its `Rule`.

    Args:
        admissible: The loop's admissible set, or a `NonlinearPrediction`. The latter has no use
            for the other arguments: it has an estimator, and backs away by itself.
        incremental: Predict from the measured outputs and the last change of state. The set is
            built anew for that, unless it is in this form already.
        recovery: The share of a violation to undo at each step outside the set, from 0 to 1. With
            it, a governor backs away from a reference that the set rules out for good, as long as
            that makes no other broken row worse.
        filter_gain: Below 1, the measurement is filtered: the model predicts it and its change, and
            this share of the difference is taken in. The filter has no offset at rest.
        spike: By the name of a measurement, the largest difference from that prediction that is
            believed in one sample. A lasting change still gets in, at this rate.
        yields: The span of each reference, by name. With it, a reference may pass a limit on which
            its span has less than 5 % of the effect of another's, while the others make up for
            that. Outside the set, the governor then backs away by the shortest move, in place of
            `recovery`, and a broken row may get slightly worse.

    Attributes:
        admissible: The set in the form that the governor uses, if it has one.
        prediction: That set, or the `NonlinearPrediction`.
        rows: What the rule works on.
    """

    takes_few_rows = True  # whether it can work on a set from `with_few_rows`
    takes_simulation = True  # and on a `NonlinearPrediction`

    def __init__(
        self,
        admissible: AdmissibleSet | Simulating,
        *,
        incremental: bool = False,
        recovery: float = 0.0,
        filter_gain: float = 1.0,
        spike: Mapping[str, float] | None = None,
        yields: Mapping[str, float] | None = None,
    ) -> None:
        self._recovery = _share(recovery, "recovery", allow_zero=True)
        gain, spike = _share(filter_gain, "filter_gain"), by_name(spike, "spike")
        self._settings: dict[str, Any] = {"recovery": self._recovery, "filter_gain": gain}
        self._settings["spike"], yields = spike, by_name(yields, "yields")
        if isinstance(admissible, Simulating):
            if not self.takes_simulation or gain < 1 or spike:
                what = "filter_gain or spike" if self.takes_simulation else type(self).__name__
                raise InputError(f"a nonlinear prediction goes with no {what}; use a set for that")
            self.prediction: Any = admissible
            ports, nominal, dt = admissible.ports, admissible.nominal, admissible.dt
            law, y = GovernorLaw(rows=admissible.rows()), admissible.measurement.tolist()
        else:
            self.prediction = self.admissible = checked_set(admissible, incremental)
            (ports, nominal), system = governor_ports(self.admissible), self.admissible.system
            law, dt = self._lowered(gain, spike), system.dt or 0.0
            y = list(map(system.operating_point.__getitem__, ports.measurements))
        if yields and not isinstance(admissible, Simulating):
            if law.rows.must_hold:
                raise InputError("yields needs an invariant set; leave it out, or use all the rows")
            law.mender = Mender(law.rows, spans_of(yields, ports.references))
            law.mender.hide_faint(law.rows)
            self._settings["yields"] = yields
        if type(self)._step is not LawController._step:  # a subclass that steps in Python
            law.rule = Rule()
        self._law = law
        self.rows: Any = law.rows
        law.v_previous, law.limit_names = law.rows.v, law.rows.limit_names
        output, disturbance = np.split(nominal, [len(ports.outputs)])
        at_rest = [*output, *y]
        super().__init__(ports, dt, law, output=output, disturbance=disturbance, at_rest=at_rest)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The other arguments: `type(g)(g.prediction, **g.settings)` is a twin of `g`."""
        given = getattr(self, "_arguments", {}).items()
        return {k: v for k, v in given if k not in ("admissible", "incremental")} | self._settings

    def use(self, rule: Rule, *, recovers: bool = True) -> None:
        """Set the rule. With `recovers`, a move for `recovery` follows it outside the set."""
        law, rows = self._law, self._law.rows
        law.rule = rule
        rows.allow_for(rule.moves)
        if recovers and self._recovery and rows.steady and not (rows.must_hold or law.mender):
            law.recovery = Recovery(rows, rows.steady, self._recovery)

    def _lowered(self, gain: float, spike: Mapping[str, float]) -> GovernorLaw:
        return GovernorLaw(rows=set_prediction(self.admissible, gain, spike))

    def _describe(self) -> StepInfo:
        law, rows = self._law, self._law.rows
        if law.is_reached:
            return _REACHED
        steps = zip(law.u.tolist(), law.r.tolist(), law.v_previous.tolist(), strict=False)
        shares = [(v - last) / (r - last) for v, r, last in steps if r != last]
        kappa, active = max(0.0, min([1.0, *shares])), self._active()
        if self.status != "outside":
            return StepInfo(self.status, kappa, active, self._trouble())
        broken = dict.fromkeys(rows.limit_names[i] for i in rows.limit[rows.slack < rows.broken])
        message = f"no reference on offer is admissible: {', '.join(broken)} may be broken"
        message += self.prediction.trouble(rows) if isinstance(self.prediction, Simulating) else ""
        details = {"violation": -float(rows.slack.min())}
        return StepInfo(self.status, kappa, active, message, details)

    def _trouble(self) -> str:
        return ""


def set_prediction(
    admissible: AdmissibleSet, gain: float, spike: Mapping[str, float], remembers: bool = False
) -> SetPrediction:
    """Return the prediction from a set, with the filter that these settings describe."""
    names = governor_ports(admissible)[0].measurements
    sizes = np.full(len(names), np.inf)
    for name, size in spike.items():
        index_of(name, names, "measurement")
        sizes[np.array(names) == name] = as_positive(size, "a spike")
    return SetPrediction(admissible, gain, sizes, remembers)


def by_name(values: Any, argument: str) -> dict[str, Any]:
    """Return an argument that gives a value for each of some signals; None gives none."""
    try:
        return dict(values or {})
    except (TypeError, ValueError):
        raise InputError(
            f"{argument} is {values!r:.60}; give it by the signals' names, as in {{'name': ...}}"
        ) from None


def spans_of(spans: Mapping[str, float], names: tuple[str, ...]) -> Array:
    """Return the span of each reference."""
    indices_of(spans, names, "reference")
    if missing := [name for name in names if name not in spans]:
        raise InputError(f"give a span for {missing[0]} too: the range over which it is used")
    return np.array([as_positive(spans[name], f"the span of {name}") for name in names])


def checked_set(admissible: AdmissibleSet, incremental: bool) -> AdmissibleSet:
    """Return the set in the form that was asked for, if a governor can work with it."""
    if not isinstance(admissible, AdmissibleSet):
        raise InputError(
            f"a governor needs an admissible set, but got a {type(admissible).__name__}; "
            "build one with maximal_admissible_set(loop, limits)"
        )
    if not admissible.system.controls:
        raise InputError("the loop has no reference to govern; give it an input (B)")
    return admissible.to_incremental() if incremental else admissible


def governor_ports(admissible: AdmissibleSet) -> tuple[Ports, Array]:
    """Return a governor's ports, and its outputs and disturbances at the operating point."""
    system, measured = admissible.system, admissible.disturbances
    limited = admissible.limited_outputs if admissible.incremental else ()
    ports = Ports(system.controls, system.states + limited, system.controls, measured)
    return ports, system.u0[indices_of(system.controls + measured, system.inputs)]


def _share(value: float, name: str, *, allow_zero: bool = False) -> float:
    if as_positive(value, name, allow_zero=allow_zero) > 1:
        raise InputError(f"{name} is a share, so it must be at most 1, but is {value:g}")
    return float(value)
