"""The controller, observer, governor and MPC of a design file, each from its own section."""

import warnings
from collections.abc import Callable, Collection, Iterable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from optctl import feedback, governors, offline
from optctl._core.arrays import as_vector
from optctl._core.controller import Controller
from optctl._core.errors import InputError, OptctlWarning
from optctl._core.limits import Limit, quoted
from optctl._core.names import index_of, indices_of, reference_name
from optctl.files import kinds
from optctl.linear import LinearSystem, close_loop, require_stable
from optctl.sets import maximal_admissible_set

from ._conditions import build_demands, build_uncertainty
from ._nonlinear import build_estimator, build_nonlinear_mpc, build_prediction
from ._schema import DesignFile, Uncertainty, at_key

# Called with a name, what the part depends on, and a function that designs it. It returns the part.
Reuse: TypeAlias = Callable[[str, Any, Callable[[], Any]], Any]

_PREDICTIONS = ("linear", "nonlinear")
_SET_KEYS = ("epsilon", "incremental", "ranges")
_NOT_ARGUMENTS = ("kind", "limits", "max_rows", "feedback", "preview", "prediction", *_SET_KEYS)
_OF_SIMULATION = ("horizon", "backup")
_OF_NONLINEAR_MPC = ("cost", "passes", "tolerance")
_OF_SET = ("filter_gain", "spike")


class Parts:
    """Checks that a file's sections fit together, and designs each part when it is asked for.

    Args:
        file: The sections.
        given: The linear model as the file gives it, which may be continuous.
        plant: The nonlinear plant, if the file has equations.
        prediction: `linear` or `nonlinear`, in place of the governor's and the MPC's own.
        reuse: Lets a caller keep parts from an earlier version of the file.

    Attributes:
        model: The discrete model.
        measured: Its outputs that have a sensor.
        simulates: Whether the governor's prediction is nonlinear.
        plans_nonlinear: Whether the MPC's is.
        kinds: What can be built, the file's own first.
        observes: Whether the governor reads sensors, and not the state.
        demands: What may be asked of the loop.
        uncertainty: How the plant may differ from the model.
    """

    def __init__(
        self,
        file: DesignFile,
        given: LinearSystem,
        plant: Any,
        prediction: str | None,
        reuse: Reuse | None = None,
    ) -> None:
        self.file, self.given, self.prediction = file, given, prediction
        self._reuse = reuse
        self._sets: dict[tuple[Limit, ...], Any] = {}
        with at_key("governor.prediction"):
            self._own_prediction = _prediction(getattr(file.governor, "prediction", "linear"))
        self.simulates = _prediction(prediction or self._own_prediction) == "nonlinear"
        with at_key("mpc.prediction"):
            self._mpc_prediction = _prediction(getattr(file.mpc, "prediction", "linear"))
        self.plans_nonlinear = (
            file.mpc is not None and _prediction(prediction or self._mpc_prediction) == "nonlinear"
        )
        with at_key("system"):
            self.model = given.discretize(file.system.dt)
            self.measured = tuple(file.system.sensors or self.model.outputs)
            indices_of(self.measured, self.model.outputs, "output in sensors")
        self.plant: Any = plant or self.model
        self.kinds = self._checked_kinds()
        self._bounds = self._checked_bounds()
        self.observes = self._needs_observer()
        ports = self._demand_ports() if file.demands else {}
        self.demands = build_demands(file.demands, ports, file.system.dt)
        self.uncertainty = build_uncertainty(
            file.uncertainty or Uncertainty(), file.system, self.model, self.measured
        )

    @cached_property
    def controlled(self) -> tuple[str, ...]:
        """The sensors that the controller makes follow references."""
        names = tuple(getattr(self.file.controller, "controlled", None) or self.measured)
        with at_key("controller.controlled"):
            indices_of(names, self.measured, "sensor")
        return names

    def reused(self, name: str, design: Callable[[], Any], unread: set[str], *more: Any) -> Any:
        """Return a part that depends on `more`, and on every section that is not `unread`."""
        if self._reuse is None:
            return design()
        sections = {key: bool(value) if key in unread else value for key, value in self.file}
        del sections["profiles"], sections["replay"]
        model = self.given  # whose numbers may come from another file
        arrays = model.A, model.B, model.C, model.D
        numbers = [array.tobytes() for array in arrays], model.operating_point, model.units
        return self._reuse(name, (sections, numbers, self.prediction, *more), design)

    @cached_property
    def loop(self) -> LinearSystem:
        """The stable closed loop."""
        return self.reused("the loop", self._loop, {"governor", "mpc"})

    def controller(self) -> Any:
        """Return the IMC, LQG or PID, or None."""
        return self.reused("the controller", self._controller, {"governor", "mpc"})

    def observer(self) -> Controller | None:
        """Return the observer, if the governor needs one."""
        read = self.observes, self.simulates, getattr(self.file.governor, "incremental", None)
        return self.reused("the observer", self._observer, {"governor", "mpc", "controller"}, read)

    def _loop(self) -> LinearSystem:
        if controller := self.controller():
            loop = close_loop(self.model, controller)
            require_stable(loop, "the closed loop", "retune [controller]")
            return loop
        remedy = "add a [controller] that stabilizes it"
        if self.file.system.continuous is None and self.given.dt:
            remedy += "; or, if A is in continuous time, add continuous = true"
        require_stable(self.model, "the system, which is taken as a closed loop,", remedy)
        return self.model

    def _controller(self) -> Any:
        if (section := self.file.controller) is None:
            return None
        controlled, model, dt = self.controlled, self._known(self.model), self.file.system.dt
        with at_key("controller"):
            kind = kind_among(section.kind, kinds("controller"))
            build = kinds()[kind].build
            settings = _arguments(kind, section.given(), ("kind", "controlled"))
            if kind == "lqg":
                return build(model.select(self.measured), controlled=controlled, **settings)
            if len(controlled) != len(model.controls):
                raise InputError(
                    f"{kind} needs one output for each of {', '.join(model.controls)}; "
                    f"choose from {', '.join(self.measured)} with controlled = [...]"
                )
            if (needed := "tau" if kind == "imc" else "gain") not in settings:
                raise InputError(f"{kind} needs {needed}; add that key")
            if kind == "imc":
                return build(self._known(self.given).select(controlled), dt=dt, **settings)
            indices_of(settings.get("feedforward", ()), model.disturbances, "measured disturbance")
            loops = dict(zip(controlled, model.controls, strict=True))
            return build(dt=dt, loops=loops, operating_point=model.operating_point, **settings)

    def _observer(self) -> Controller | None:
        section, model = self.file.observer, self.model
        if self.observes and self.simulates:
            return build_estimator(self.file, self.plant, self.measured, self.uncertainty)
        is_all_sensed = {*model.states, *model.outputs} <= {*self.measured}
        if not self.observes or (is_all_sensed and section is None):
            return None
        with at_key("observer"):
            settings = section.given() if section else {}
            on_outputs = set(settings.get("bias", ())) & set(model.outputs)
            if on_outputs and not getattr(self.file.governor, "incremental", None):
                warnings.warn(
                    f"the governor does not see the bias of {min(on_outputs)}, so a limit on it is "
                    "off by that bias; add incremental = true to [governor]",
                    OptctlWarning,
                    stacklevel=2,
                )
            return feedback.Observer(self._known(model), measured=self.measured, **settings)

    def governor(self, kind: str, limits: tuple[Limit, ...], estimator: Any) -> Controller:
        """Return a governor. One of another kind than the file's takes the keys that suit it."""
        section, build = self.file.governor, kinds()[kind].build
        assert section is not None
        own = kind_among(section.kind, kinds("governor"))
        others = [*_NOT_ARGUMENTS, *_OF_SIMULATION * (self._own_prediction == "nonlinear")]
        loop = None if self.simulates else self.loop
        with at_key("governor"):
            settings = _arguments(own, section.given(), others)
            if kind != own:
                taken = kinds()[kind].settings()
                settings = {k: v for k, v in settings.items() if k in taken and k != "band"}
            elif "band" in settings and isinstance(settings["band"], dict) == (
                kind == "cross-section"
            ):
                form = "0.1" if kind == "cross-section" else "{ NAME = 0.1 }"
                raise InputError(f"write the band of a {kind} governor as band = {form}")
            elif section.max_rows is not None and not build.takes_few_rows:
                raise _stray("max_rows", kind)
            if "stages" in settings:
                settings["stages"] = [
                    stage if isinstance(stage, list) else governors.CrossSection(**stage.given())
                    for stage in settings["stages"]
                ]
            if self.simulates:
                if limits not in self._sets:
                    self._sets[limits] = build_prediction(self, limits, estimator)
                if self._own_prediction == "linear":
                    settings = {key: v for key, v in settings.items() if key not in _OF_SET}
                return build(self._sets[limits], **settings)
            if limits not in self._sets:
                options = section.given(*_SET_KEYS)
                for name, one in self.file.adjustable.items():
                    within = f"{one.range[0]!r} <= {quoted(name)} <= {one.range[1]!r}"
                    options["ranges"] = [*options.get("ranges", ()), within]
                self._sets[limits] = maximal_admissible_set(
                    loop, limits, disturbance=self._bounds, **options
                )
            if self.file.adjustable:  # a limit that is tightened must be followed
                settings.setdefault("recovery", 1.0)
            admissible = self._sets[limits]
            if section.max_rows is not None and build.takes_few_rows:
                admissible = admissible.with_few_rows(section.max_rows)
            return build(admissible, **settings)

    def predictive(self, limits: Iterable[Limit]) -> Controller:
        """Return the MPC or DMC."""
        section = self.file.mpc
        assert section is not None
        kind = kind_among(section.kind, kinds("mpc"))
        others = ("kind", "limits", "preview", "prediction", "explicit")
        if section.explicit and (section.preview or self._mpc_prediction == "nonlinear"):
            raise InputError("an explicit law has no preview and a linear prediction; remove one")
        own = section.given(*_OF_NONLINEAR_MPC)
        if own and self._mpc_prediction == "linear":
            raise InputError(f'{next(iter(own))} needs prediction = "nonlinear"; add that key')
        settings = _arguments(kind, section.given(), (*others, *own))
        if section.feedback != "state":
            settings["measured"] = self.measured
        if self.plans_nonlinear and kind == "mpc":
            return build_nonlinear_mpc(self, list(limits), settings | own)
        if self._mpc_prediction == "nonlinear" and kind != "mpc":
            raise InputError(f"{kind} has no nonlinear prediction; remove kind")
        if "cost" in own:
            raise InputError("a linear prediction cannot have a cost as text; keep the nonlinear")
        mpc = kinds()[kind].build(self._known(self.model), limits=list(limits), **settings)
        if not section.explicit:
            return mpc
        ports = mpc.ports.references + mpc.ports.disturbances
        if not (ranges := {k: pair for k, pair in self.demands.ranges.items() if k in ports}):
            raise InputError(
                "explicit = true needs the ranges of the references; add them under [demands], as "
                f"in {self.model.outputs[0]} = [0, 1]"
            )
        return offline.make_explicit(mpc, ranges)

    def _demand_ports(self) -> dict[str, str]:
        """Return the port that each name in `[demands]` stands for."""
        file, model = self.file, self.model
        if not file.controller and (file.governor or not file.mpc):
            return {name: name for name in model.inputs}
        followed = self.controlled if file.controller else (*model.outputs, *model.controls)
        ports = {key: reference_name(y) for y in followed for key in (y, reference_name(y))}
        return ports | {name: name for name in model.disturbances}

    def _known(self, system: LinearSystem) -> LinearSystem:
        """Return a model without the disturbances that nothing measures."""
        return system if self._bounds is None else system.select(inputs=system.controls)

    def _checked_kinds(self) -> tuple[str, ...]:
        file, found = self.file, []
        if not (file.governor or file.mpc or file.controller):
            return ("none",)
        # Without a controller the demands are on the inputs, which only a nonlinear MPC follows.
        is_on_inputs = file.governor and not file.controller
        if is_on_inputs and file.mpc and self._mpc_prediction == "linear":
            raise InputError(
                "[governor] takes the system as a closed loop, and [mpc] takes it as a plant; "
                "add a [controller] for the governor, or keep one of the two, or give [mpc] "
                'prediction = "nonlinear" and an input_weight, to follow the same demands'
            )
        if file.governor:
            references = self.controlled if file.controller else self.model.controls
            with at_key("governor.kind"):
                found.append(kind_among(file.governor.kind, kinds("governor")))
            is_clear = len(references) == 1 or "reference" in file.governor.given()
            found += [kind for kind in kinds("governor") if is_clear or kind != "cross-section"]
            if self.simulates:
                if self._own_prediction == "nonlinear" and not _takes_simulation(found[0]):
                    raise InputError(f"governor.kind: {found[0]} needs a set; choose another kind")
                found = list(filter(_takes_simulation, found))
        if file.mpc and (self.plans_nonlinear or not is_on_inputs):
            with at_key("mpc.kind"):
                found.append(kind_among(file.mpc.kind, kinds("mpc")))
        return tuple(dict.fromkeys(found + ["none"] * bool(file.governor or file.controller)))

    def _checked_bounds(self) -> Any:
        bounds, marked = self.file.disturbance_bounds, self.model.disturbances
        if not bounds:
            return None
        with at_key("disturbance_bounds"):
            indices_of(bounds, marked, "input in system.disturbances:")
            if missing := [name for name in marked if name not in bounds]:
                raise InputError(f"bound {missing[0]} too; all disturbances are measured, or none")
            return tuple(np.transpose([as_vector(bounds[name], name, 2) for name in marked]))

    def _needs_observer(self) -> bool:
        file = self.file
        if file.governor is None:
            if file.observer:
                raise InputError("[observer] serves a [governor]; add that, or remove it")
            return False
        has_hidden_states = bool(file.system.given("numerator", "gain"))
        is_sensed = file.controller or file.observer or self._own_prediction == "nonlinear"
        usual = "output" if is_sensed or has_hidden_states else "state"
        with at_key("governor.feedback"):
            observes = kind_among(file.governor.feedback or usual, ("output", "state")) == "output"
            if file.observer and not observes:
                raise InputError("a measured state needs no [observer]; remove one of the two")
        return observes


def _prediction(text: str) -> str:
    return _PREDICTIONS[index_of(text.strip().lower(), _PREDICTIONS, "prediction")]


def _takes_simulation(kind: str) -> bool:
    return bool(kinds()[kind].build.takes_simulation)


def kind_among(text: str, names: Iterable[str]) -> str:
    """Return the one of these kinds that a user's text names, or raise."""
    known = list(names)
    return known[index_of(same_kind(text, known), known, "kind")]


def same_kind(text: str, known: Collection[str]) -> str:
    """Return the known name for a kind in any spelling or by an alias; else the plain text."""
    name = str(text).strip().lower().replace("_", "-").replace(" ", "-")
    groups = [(name,), *((own, *kind.aliases) for own, kind in kinds().items())]
    return next((one for group in groups if name in group for one in known if one in group), name)


def _arguments(kind: str, given: dict[str, Any], others: Iterable[str]) -> dict[str, Any]:
    """Return the keys that are arguments of a kind, and refuse those of another."""
    taken = kinds()[kind].settings()
    arguments = {key: value for key, value in given.items() if key not in others}
    if stray := [key for key in arguments if key not in taken]:
        raise _stray(stray[0], kind)
    return arguments


def _stray(key: str, kind: str) -> InputError:
    return InputError(f"{key} is not a setting of the kind {kind}; remove it, or change kind")
