"""What the page's fields show: a draft's limits, settings and profile, even if it has an error."""

import inspect
import re
import typing
from collections.abc import Mapping
from functools import cache
from typing import Any

from optctl.design import keys_of, same_kind
from optctl.files import kinds

from ._editing import as_typed

MOST_STEPS = 30  # that the page lists for editing
MOST_LIMITS = 100
SECTIONS = {"governor": "scalar", "mpc": "mpc", "controller": ""}  # with the kind that is implied
_CHOICES = {"prediction": ["linear", "nonlinear"], "feedback": ["output", "state"]}
_ARGUMENT = re.compile(r"^    (\w+): (.+(?:\n        .+)*)", re.MULTILINE)


def form_of(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields for the values of a design file."""
    sections = {key: values[key] for key in SECTIONS if isinstance(values.get(key), dict)}
    profiles = _table(values, "profiles")
    return {
        "limits": {
            key: _limits(section.get("limits", []))
            for key, section in sections.items()
            if key != "controller"
        },
        "sections": [_section(key, section) for key, section in sections.items()],
        "prediction": sections.get("governor", {}).get("prediction", "linear"),
        "tuning": _table(values, "tuning"),
        "profiles": {name: _steps(_table(profiles, name)) for name in profiles},
        "replay": _table(values, "replay"),
        "noise": _table(_table(values, "uncertainty"), "noise"),
    }


def _table(values: Mapping[str, Any], key: str) -> dict[str, Any]:
    return values[key] if isinstance(values.get(key), dict) else {}


def _limits(given: Any) -> list[dict[str, Any]]:
    entries = given[:MOST_LIMITS] if isinstance(given, list) else [given]
    tables = (entry if isinstance(entry, dict) else {"text": entry} for entry in entries)
    return [{**table, "text": str(table.get("text", ""))} for table in tables]


def _steps(profile: Mapping[str, Any]) -> Mapping[str, Any] | None:
    time, is_listed = profile.get("time"), isinstance(profile.get("values"), dict)
    return profile if is_listed and isinstance(time, list) and len(time) <= MOST_STEPS else None


def _section(key: str, given: Mapping[str, Any]) -> dict[str, Any]:
    kind = same_kind(given.get("kind", SECTIONS[key]), kinds(key))
    known = _settings(key, kind) if kind in kinds(key) else {}
    stray: Any = {name: {} for name in given if name not in (*known, "kind", "limits")}
    settings = [
        {"key": name, **about, "value": as_typed(given[name]) if name in given else ""}
        for name, about in {**known, **stray}.items()
    ]
    return {"key": key, "kind": kind, "kinds": list(kinds(key)), "settings": settings}


@cache
def _settings(section: str, kind: str) -> dict[str, dict[str, Any]]:
    """Return each key's type, with the default and the description that its class gives it."""
    defaults: dict[str, Any] = {}
    helps: dict[str, str] = {}
    for base in reversed(kinds()[kind].build.__mro__[:-1]):
        helps |= dict(_ARGUMENT.findall(inspect.cleandoc(base.__doc__ or "")))
        parameters = inspect.signature(base.__init__).parameters.values()
        defaults |= {p.name: p.default for p in parameters}
    found = {}
    for key, hint in keys_of(section, kind).items():
        types, default = set(typing.get_args(hint) or [hint]), defaults.get(key)
        found[key] = {
            "choices": ["true", "false"] if types <= {bool, type(None)} else _CHOICES.get(key),
            "is_whole": int in types and float not in types,
            "default": as_typed(default) if isinstance(default, int | float | str) else "",
            "help": " ".join(helps.get(key, "").replace("`", "").split()),
        }
    return found
