"""A design file as an object: its system, limits and profiles, and the controllers to build."""

from collections.abc import Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from optctl._core.atomic import PathLike
from optctl._core.controller import Controller
from optctl._core.errors import InputError
from optctl._core.limits import Limit, Limits, as_limits, check_limit_count
from optctl._core.names import indices_of, reference_name
from optctl.files import kinds
from optctl.linear import LinearSystem
from optctl.simulation import Profile, Series

from ._conditions import build_uncertainty
from ._fmu import fmu_model
from ._nonlinear import demanded_controls
from ._parts import Parts, Reuse, kind_among
from ._plant import as_section, build_plant, for_the_model, with_inputs_of
from ._profile import build_profile
from ._schema import Replay, Section, at_key, parse_design
from ._system import build_adjustable, is_fmu


def read_design(
    path: PathLike, *, prediction: str | None = None, run_fmu: bool = False
) -> "Design":
    """Read a design file: a system, its limits, and a governor or an MPC, in TOML.

    `prediction`, `"linear"` or `"nonlinear"`, replaces the file's, and changes nothing else.
    Without `run_fmu`, no code of an FMU that the file names is ever run.

    A file may begin with a `title` and `version = 1`. It may have 4 MB, and 30,000 keys, tables,
    texts and comments. In a .mat or .npz file of matrices, a variable `Ts` or `dt` must agree with
    the design's `dt`, and 0 there means continuous time. A profile's `file` takes the options of
    `read_profile` as further keys.

    Examples:
        >>> import pathlib, tempfile
        >>> text = '''
        ... system = { dt = 1.0, A = 0.5, B = 0.5, inputs = ["r"], outputs = ["level"] }
        ... governor = { kind = "scalar", limits = ["abs(r - level) <= 1"] }
        ... '''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = pathlib.Path(folder, "tank.toml").write_text(text)
        ...     design = read_design(pathlib.Path(folder, "tank.toml"))
        >>> design.build().step(5.0, [0.0]).round(6)
        array([1.])
    """
    return Design(path, prediction, run_fmu=run_fmu)


class Design:
    """What `read_design` gives. Every error names the file and the key.

    Attributes:
        path: The file.
        title: Its `title`, or else its name.
        plant: What to simulate: `[plant]` under the names and units of `model`; without that,
            the equations or the FMU of `[system]`; else `model`.
        plant_dt: The step at which to simulate it.
        model: The discrete linear model.
        limits: Those of the governor and of the MPC.
        kinds: What `build` can make, the file's own first. `none` is the loop without a governor.
        prediction: `nonlinear` if that of the governors or of the MPC is, and else `linear`.
        sensors: What the controllers may read, as `simulate` takes it.
        demands: The `[demands]`: `ranges` by the names of the ports, `dwell` and `duration`.
        uncertainty: The `[uncertainty]`, with each range as `(low, high)`.
    """

    def __init__(
        self,
        path: PathLike,
        prediction: str | None = None,
        text: str | None = None,
        run_fmu: bool = False,
        reuse: Reuse | None = None,
    ) -> None:
        self.path = Path(path)
        self._file = file = parse_design(self.path, text)
        self.title = file.title or self.path.stem
        with at_key(str(self.path)):
            folder, of_fmu, fmu = self.path.parent, None, None
            if is_fmu(file.system):
                with at_key("system"):
                    of_fmu, fmu = fmu_model(file.system, folder, run_fmu)
            given, plant = build_adjustable(file, folder, of_fmu)
            self._parts = parts = Parts(for_the_model(file), given, plant, prediction, reuse)
            if fmu and (parts.simulates or parts.plans_nonlinear):
                raise InputError(
                    "a nonlinear prediction needs equations in [system]; write them there, and "
                    "name the FMU under [plant]"
                )
            self.model, self.kinds = parts.model, parts.kinds
            self.prediction = "nonlinear" if parts.simulates or parts.plans_nonlinear else "linear"
            self.demands, self.uncertainty = parts.demands, parts.uncertainty
            self.plant: Any = with_inputs_of(self.model, fmu) if fmu else plant or self.model
            self.limits = tuple(dict.fromkeys((*self._limits("governor"), *self._limits("mpc"))))
        reads_state = file.mpc is not None and file.mpc.feedback == "state"
        reads_state |= file.governor is not None and not parts.observes
        self.sensors: str | tuple[str, ...] = "state" if reads_state else parts.measured
        self.plant_dt = (file.plant or file.system).dt
        if file.plant or fmu:
            with at_key(str(self.path)):
                self._take_plant(run_fmu)

    def _take_plant(self, run_fmu: bool) -> None:
        """Build the plant to run, and read `[uncertainty]` as being about that."""
        file, measured = self._file, self._parts.measured
        if file.plant:
            read = [*measured, *(name for limit in self.limits for name in limit.signals)]
            read += self.model.states if self.sensors == "state" else ()
            with at_key("plant"):
                self.plant = build_plant(file, self.path.parent, self.model, read, run_fmu)
        if file.uncertainty:
            section = as_section(file.plant or file.system, self.plant)
            linear = self.plant if isinstance(self.plant, LinearSystem) else self.model
            self.uncertainty = build_uncertainty(file.uncertainty, section, linear, measured)

    @property
    def replay(self) -> Replay | None:
        """The `[replay]`: the kind, the seed of the noise and the plant's values in one run."""
        return self._file.replay

    def start_of(self, plant: Any) -> Any:
        """Return the `initial` of `simulate` for `self.plant`, or for it with other parameters.

        The latter rests where the signals of `trim`, or else the inputs, have their usual values.
        """
        if isinstance(plant, LinearSystem):
            return plant.x0
        if hasattr(plant, "fmu"):  # which knows its start
            return None
        if plant is self.plant:
            return [plant.nominal[name] for name in plant.states]
        file = self._file
        ours = {theirs: name for name, theirs in (file.plant or file.system).signals.items()}
        trim = getattr(file.plant, "trim", None) or file.system.trim or ()
        held = [ours.get(name, name) for name in trim] or self.model.inputs
        point = self.plant.trim() if file.plant else self.model.operating_point
        return plant.trim({name: point[name] for name in held if name in point})

    @property
    def disturbance_bounds(self) -> dict[str, tuple[float, float]]:
        """The range of each disturbance that nothing measures."""
        return {k: (float(v[0]), float(v[1])) for k, v in self._file.disturbance_bounds.items()}

    def __repr__(self) -> str:
        return f"Design({str(self.path)!r}, kinds={list(self.kinds)})"

    @property
    def loop(self) -> LinearSystem:
        """The closed loop that a governor is designed for."""
        with at_key(str(self.path)):
            return self._parts.loop

    @cached_property
    def profiles(self) -> Mapping[str, Profile]:
        """The file's profiles by name."""
        profiles, signals = {}, self.profile_signals
        for name, section in self._file.profiles.items():
            with at_key(f"{self.path}: profiles.{name}"):
                profiles[name] = build_profile(name, section, self.path.parent, signals)
        return profiles

    @property
    def profile_signals(self) -> dict[str, str]:
        """The signals that a profile may give, with their units. `y` stands for `y_ref`."""
        model, file = self.model, self._file
        planned = model.outputs + demanded_controls(self._parts) if file.mpc else ()
        followed = self._parts.controlled if file.controller else () if file.governor else planned
        units = {name: model.units.get(name, "") for name in followed}
        units |= {reference_name(name): unit for name, unit in units.items()}
        inputs = model.disturbances if followed else model.inputs
        return units | {name: model.units.get(name, "") for name in inputs}

    def tunings(self, kind: str) -> dict[str, float]:
        """Return the single numbers in the file that tune one of `kinds`."""
        sections = self._sections(self._kind(kind)).values()
        given = {key: value for section in sections for key, value in section.given().items()}
        return {key: value for key, value in given.items() if type(value) in (int, float)}

    def build(
        self,
        kind: str | None = None,
        limits: Limits | None = None,
        tuning: Mapping[str, float] | None = None,
    ) -> Controller | None:
        """Design one of `kinds`, by default the file's own, for its limits or for others.

        A governor that comes with a controller or an observer is a `Series` of them. `none` gives
        the controller alone, and None if the file has none. `tuning` replaces some of `tunings`.
        """
        if kind is None and self.kinds == ("none",) and self._file.controller is None:
            remedy = "add a [governor] with limits, or an [mpc]"
            raise InputError(f"{self.path}: there is nothing to design; {remedy}")
        kind = self._kind(kind)
        chosen = self.limits if limits is None else as_limits(limits, self.model.outputs)
        parts = self._tuned(kind, tuning) if tuning else self._parts
        with at_key(str(self.path)):
            if kind == "none":
                return parts.controller()
            unread = {"governor", "controller"} if kind in kinds("mpc") else {"mpc"}
            return parts.reused(kind, partial(_built, parts, kind, chosen), unread, chosen)

    def _kind(self, kind: str | None) -> str:
        return self.kinds[0] if kind is None else kind_among(kind, self.kinds)

    def _sections(self, kind: str) -> dict[str, Section]:
        """Return the file's sections that tune a kind, by key."""
        keys = {"none": ["controller"], **{name: ["mpc"] for name in kinds("mpc")}}
        wanted = keys.get(kind, ["controller", "governor"])
        return {key: section for key in wanted if (section := getattr(self._file, key))}

    def _tuned(self, kind: str, tuning: Mapping[str, float]) -> Parts:
        indices_of(tuning, list(self.tunings(kind)), "tuning")
        whole = {key: int(value) if value % 1 == 0 else value for key, value in tuning.items()}
        sections = {
            key: section.model_copy(update={k: whole[k] for k in section.given() if k in whole})
            for key, section in self._sections(kind).items()
        }
        parts = self._parts
        return Parts(
            parts.file.model_copy(update=sections), parts.given, parts.plant, parts.prediction
        )

    def _limits(self, key: str) -> list[Limit]:
        model, limits = self.model, []
        known = [*model.outputs, *model.inputs, *model.states, *self.profile_signals]
        entries = getattr(getattr(self._file, key), "limits", ())
        check_limit_count(len(entries))
        for i, entry in enumerate(entries, start=1):
            with at_key(f"{key}.limits[{i}]"):
                limits.append(Limit(**entry.given()))
                limits[-1].check_signals(known)
        return limits


def _built(parts: Parts, kind: str, limits: tuple[Limit, ...]) -> Controller:
    is_nonlinear = parts.simulates if kind in kinds("governor") else parts.plans_nonlinear
    if parts.plant is not parts.model and not is_nonlinear:
        parts.plant.linearize(limits=limits)  # for its warning, if the limits are too far out
    if kind in kinds("mpc"):
        with at_key("mpc"):
            return parts.predictive(limits)
    observer = parts.observer()
    chain = [observer, parts.governor(kind, limits, observer), parts.controller()]
    present = [part for part in chain if part is not None]
    return Series(*present) if len(present) > 1 else present[0]


def previewed_kinds(design: Design) -> tuple[str, ...]:
    """Return the kinds that can look ahead, unless their section has `preview = false`."""
    file = design._file
    sections = {"planning": file.governor, **dict.fromkeys(kinds("mpc"), file.mpc)}
    return tuple(
        kind
        for kind, section in sections.items()
        if section
        and kind in design.kinds
        and section.preview is not False
        and not getattr(section, "explicit", False)
    )
