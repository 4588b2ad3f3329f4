"""A design as it stands on the page, and the target that it describes."""

import copy
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import tomlkit

from optctl._core.errors import InputError
from optctl._core.limits import Limit, as_limits
from optctl.design import Profile as ProfileSection
from optctl.design import Replay, at_key, build_profile, parse_toml


@dataclass(frozen=True)
class Draft:
    """One step of the history.

    Attributes:
        path: The design file, or the name of a bundled target.
        text: The file as it would be saved. A bundled target has none, so its limits, profiles and
            `[replay]` are kept in the same form, with a table `tuning.KIND` for each kind.
        kinds: Those to compare; empty for the usual ones.
        profile: Its name; by default the first.
        run_fmu: Whether the code of an FMU that the file names may run.
    """

    path: Path
    text: str
    is_bundled: bool = False
    kinds: tuple[str, ...] = ()
    profile: str | None = None
    run_fmu: bool = False

    @cached_property
    def values(self) -> dict[str, Any]:
        """What the text says."""
        return parse_toml(self.text, self.path)

    def target(self, reuse: Any = None) -> Any:
        """Return what `compare` and `verify` take. Its `built` has each kind that they design.

        `reuse` is as for `Design`.
        """
        from optctl.studies import DesignTarget, find_target

        target: Any
        if self.is_bundled:
            values = self.values
            prediction = values["governor"].get("prediction")
            target = copy.copy(find_target(self.path.name).with_prediction(prediction))
            _change(target, values)
            target.controller = partial(_tuned, copy.copy(target), values.get("tuning", {}), reuse)
        else:
            target = DesignTarget(self.path, text=self.text, run_fmu=self.run_fmu, reuse=reuse)
        target.built = {}
        target.controller = partial(_noted, target.controller, target.built)
        return target


def bundled_draft(name: str) -> Draft:
    """Return a bundled target as it comes."""
    from optctl.studies import find_target

    target, limits = find_target(name), []
    for limit in as_limits(target.limits):
        usual = vars(Limit(limit.text))
        own = {key: v for key, v in vars(limit).items() if key[0] != "_" and v != usual[key]}
        limits.append({"text": limit.text, **own})
    profile = "steps" if "steps" in target.profiles else None  # it is short, and so answers quickly
    return Draft(Path(name), tomlkit.dumps({"governor": {"limits": limits}}), True, (), profile)


def _noted(design: Any, built: Any, kind: str, limits: Any, tuning: Any) -> Any:
    built[kind] = design(kind, limits, tuning)
    return built[kind]


def _tuned(target: Any, tunings: Any, reuse: Any, kind: str, limits: Any, tuning: Any) -> Any:
    own = {**tunings.get(kind, {}), **tuning}
    if wrong := [key for key, value in own.items() if type(value) not in (int, float)]:
        raise InputError(f"{wrong[0]} of {kind} takes one number; write it as 0.5")
    design = partial(target.controller, kind, limits, own)
    return reuse(kind, (target.name, target.prediction, limits, own), design) if reuse else design()


def _change(target: Any, values: dict[str, Any]) -> None:
    limits = []
    for i, entry in enumerate(values["governor"].get("limits", ()), start=1):
        with at_key(f"governor.limits[{i}]"):
            given = entry if isinstance(entry, dict) else {"text": entry}
            limits.append(Limit(**{"linearize": not Limit(given["text"]).is_linear, **given}))
    target.limits = tuple(limits)
    target.replay = Replay(**values["replay"]) if values.get("replay") else None
    own = {name: ProfileSection(**given) for name, given in values.get("profiles", {}).items()}
    target.profiles = (*target.profiles, *own)
    target.builtin_profile = partial(_profile, copy.copy(target), own)


def _profile(target: Any, own: dict[str, ProfileSection], name: str) -> Any:
    if name not in own:
        return target.builtin_profile(name)
    signals = {**dict.fromkeys(own[name].values or (), ""), **target.profile_signals}
    return target.adapt_profile(build_profile(name, own[name], Path(), signals))
