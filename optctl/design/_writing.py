"""Design files from identified models, and users' files with what was found written into them."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from optctl._core.limits import Limit, quoted
from optctl._core.names import join_label
from optctl.files import decode, read_bytes
from optctl.linear import Identification
from optctl.offline import ParameterFit

from ._schema import VERSION
from ._toml import MAX_BYTES, plain_toml

_HEADER = """\
A design file for optctl, from an identified model. It runs as it is:

    optctl compare {name}
    optctl design {name} --out controller.json --c c

All values are absolute, as read on the rig, and all times are in seconds.
It has no [controller]. If you add one, name the outputs that it controls, in place of the
inputs, under [demands] and [profiles]."""
_STANDARD_ERRORS = 1.96  # in half of a 95 % interval
_MOST_MOVES = 10


def identified_design(found: Identification, limits: Sequence[str], name: str) -> str:
    """Return the text of a design file: a governor for a stable plant, and else an MPC.

    Without `limits`, each output must stay within the range that the log covers.
    """
    system = found.system
    ranges = {signal: _range(values) for signal, values in found.logged.items()}
    is_stable = system.is_stable()
    demanded = system.inputs if is_stable else system.outputs + system.disturbances
    document: Any = tomlkit.document()
    for line in _HEADER.format(name=name).splitlines():
        document.add(tomlkit.comment(line))
    document.add(tomlkit.nl())
    document.update(version=VERSION, system=_system(found))

    for text in limits:
        Limit(text).check_signals(system.outputs + system.inputs)
    kept: list[Any] = list(limits) or [_between(s, ranges) for s in system.outputs]
    if is_stable:
        # The incremental form starts from the readings, so that a drift cannot mislead it.
        key, section = "governor", {"kind": "scalar", "incremental": True, "limits": _lines(kept)}
    else:
        # A limit on an output must give way: noise can put the plant where no plan keeps it.
        soft = [_inline({"text": text, "soft": True}) for text in kept]
        hard = [_between(control, ranges) for control in system.controls]
        key, section = "mpc", {**_tuning(found, ranges), "limits": _lines(hard + soft)}
    document[key] = section
    if not limits:
        document[key]["limits"].comment("the log's range; put your own limits here")
    if is_stable:
        document["observer"] = _observer(found)

    document["demands"] = {signal: ranges[signal] for signal in demanded}
    document["uncertainty"] = _uncertainty(found)
    document["uncertainty"].comment("what this test leaves open; widen it for wear and other loads")
    document["profiles"] = {"steps": _steps(found, {s: ranges[s] for s in demanded})}
    return tomlkit.dumps(document)


def fitted_design(path: Path, folder: Path, fit: ParameterFit) -> str:
    """Return a design file's text for a copy in `folder`, with the fit written into it."""
    document = _document(path, folder)
    uncertainty = document.setdefault("uncertainty", tomlkit.table())
    for name, value in fit.values.items():
        document["system"]["parameters"][name] = _rounded(value)
        if name not in fit.undetermined:
            interval = value + _STANDARD_ERRORS * fit.standard_errors[name] * np.array([-1, 1])
            uncertainty.setdefault("parameters", _inline({}))[name] = _rounded(interval)
    for name, deviation in fit.residual_rms.items():
        uncertainty.setdefault("noise", _inline({}))[name] = _rounded(deviation, 3)
    return tomlkit.dumps(document)


def calibrated_design(path: Path, folder: Path, margins: Mapping[str, float]) -> str:
    """Return a design file's text for a copy in `folder`, with more margin on limits by name."""
    document = _document(path, folder)
    for section in (document.get(key, {}) for key in ("governor", "mpc")):
        if isinstance(section.get("limits"), str):
            section["limits"] = [str(section["limits"])]
        for i, entry in enumerate(entries := section.get("limits", ())):
            limit = _inline({"text": str(entry)}) if isinstance(entry, str) else entry
            if added := margins.get(limit.get("name") or limit["text"]):
                margin = {"margin": _rounded(limit.get("margin", 0.0) + added, 12)}
                if isinstance(limit, tomlkit.items.InlineTable):
                    entries[i] = _inline({**limit, **margin})
                else:
                    limit.update(margin)
    return tomlkit.dumps(document)


def replayed_design(
    path: Path, folder: Path, margins: Mapping[str, float], run: Mapping[str, Any], profile: Any
) -> str:
    """Return a design file's text for a copy in `folder`, on which `compare` repeats one run.

    `run` is its `[replay]`. `profile` is the name of one of the file's, or the section of another.
    """
    document: Any = tomlkit.parse(calibrated_design(path, folder, margins))
    own = document.pop("profiles", {})
    document.pop("replay", None)
    added: dict[str, Any] = {"replay": run}
    if not isinstance(profile, str) or profile in own:
        added["profiles"] = {
            "worst": own[profile].unwrap() if isinstance(profile, str) else profile
        }
    head = "# The worst run that optctl verify found. To replay it: optctl compare worst.toml\n\n"
    return f"{head}{tomlkit.dumps(document).rstrip()}\n\n{tomlkit.dumps(added)}"


def _document(path: Path, folder: Path) -> Any:
    """Return a user's file to edit, with the files that it names as seen from `folder`."""
    document: Any = tomlkit.parse(plain_toml(decode(read_bytes(path, MAX_BYTES), path), path))
    models = (document.get(key, {}) for key in ("system", "plant"))
    for section in (*models, *document.get("profiles", {}).values()):
        if "file" in section and folder != path.parent:
            named = (path.parent / section["file"]).resolve()
            with suppress(ValueError):  # there is no relative path to another drive
                named = Path(os.path.relpath(named, folder.resolve()))
            section["file"] = named.as_posix()
    return document


def _system(found: Identification) -> dict[str, Any]:
    system, rows = found.system, [list(row.values()) for row in found.channels.values()]

    def table(part: str, digits: int = 6) -> Any:
        entries = [[_rounded(getattr(one, part), digits) for one in row] for row in rows]
        return entries[0][0] if system.D.size == 1 else _lines(entries)

    section: dict[str, Any] = {"dt": system.dt}
    for key, names in (("inputs", system.inputs), ("outputs", system.outputs)):
        section[key] = [join_label(name, system.units.get(name)) for name in names]
    if system.disturbances:
        section["disturbances"] = list(system.disturbances)
    if found.form == "first-order":
        section |= {"gain": table("gain"), "time_constant": table("time_scale")}
    else:
        section |= {"numerator": table("numerator", 8), "denominator": table("denominator", 8)}
    point = {s: _rounded(system.operating_point[s], 8) for s in system.inputs + system.outputs}
    return section | {"delay": table("delay"), "operating_point": _inline(point)}


def _observer(found: Identification) -> dict[str, Any]:
    """A bias on each sensor keeps a drift out of the estimate of the state."""
    floors = [1e-4 * np.nanstd(found.logged[name]) for name in found.noise]
    variances = np.maximum(list(found.noise.values()), floors) ** 2
    return {
        "bias": list(found.system.outputs),
        "process_noise": 0.0,
        "sensor_noise": _rounded(variances, 3),
        "bias_noise": _rounded(variances / 100, 3),
    }


def _tuning(found: Identification, ranges: Mapping[str, list[float]]) -> dict[str, Any]:
    """Weigh each signal by its range in the log, and look well past the dead time and the lag."""
    system = found.system
    horizon = int(np.clip(_settling(found) / 4 / (system.dt or 1.0), 30, 1000))
    return {
        "horizon": horizon,
        "control_horizon": _MOST_MOVES,
        "output_weight": [_rounded(np.ptp(ranges[s]) ** -2.0, 3) for s in system.outputs],
        "move_weight": [_rounded(10 * np.ptp(ranges[s]) ** -2.0, 3) for s in system.controls],
    }


def _uncertainty(found: Identification) -> dict[str, Any]:
    """Return, by input, the widest confidence interval among the outputs that it moves."""
    section: dict[str, Any] = {key: _inline({}) for key in ("gain", "time_scale", "dead_time")}
    for name in found.system.inputs:
        column = [row[name] for row in found.channels.values()]
        clear = [one for one in column if one.is_clear] or column
        for key in ("gain", "time_scale"):
            pairs = [(getattr(one, key), getattr(one, f"{key}_interval")[1]) for one in clear]
            if shares := [(high - value) / abs(value) for value, high in pairs if value]:
                section[key][name] = f"{np.clip(100 * max(shares), 0.1, 90):.2g}%"
        # In a design file, an input's dead time is the shortest of its column.
        shortest = min(one.delay for one in column)
        reach = max(one.delay_interval[1] - one.delay for one in clear)
        section["dead_time"][name] = _rounded([max(shortest - reach, 0.0), shortest + reach])
    section["noise"] = _inline({name: _rounded(size, 3) for name, size in found.noise.items()})
    return {key: table for key, table in section.items() if table}


def _steps(found: Identification, demands: Mapping[str, list[float]]) -> dict[str, Any]:
    """Return a profile that goes from the operating point to each end of the demands, and back."""
    hold, point = _rounded(_settling(found), 2), found.system.operating_point
    values = {}
    for name, (low, high) in demands.items():
        values[name] = [_rounded(point[name], 8), high, low, _rounded(point[name], 8)]
    times = _rounded(hold * np.array([0, 0.2, 1.2, 2.2]))
    return {"time": times, "values": _inline(values), "duration": _rounded(3.2 * hold)}


def _settling(found: Identification) -> float:
    channels = [one for row in found.channels.values() for one in row.values()]
    return max(
        100 * (found.system.dt or 1.0), *(6 * (one.time_scale + one.delay) for one in channels)
    )


def _range(values: Any) -> list[float]:
    """Return the least and the most, to a thousandth of their distance."""
    ends = np.array([np.nanmin(values), np.nanmax(values)])
    return _rounded(ends.round(3 - int(np.floor(np.log10(np.ptp(ends))))), 12)


def _between(name: str, ranges: Mapping[str, list[float]]) -> str:
    return f"{ranges[name][0]} <= {quoted(name)} <= {ranges[name][1]}"


def _rounded(values: Any, digits: int = 6) -> Any:
    if np.ndim(values):
        return [_rounded(value, digits) for value in values]
    return float(f"{values:.{digits}g}")


def _inline(values: Mapping[str, Any]) -> Any:
    table = tomlkit.inline_table()
    table.update(values)
    return table


def _lines(entries: Sequence[Any]) -> Any:
    array = tomlkit.array()
    array.extend(entries)
    return array.multiline(len(entries) > 1)
