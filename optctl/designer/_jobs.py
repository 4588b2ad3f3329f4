"""The work behind the page, as calls of the rest of optctl. Each runs in a worker's process."""

import dataclasses
import io
import re
import shlex
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from optctl import InputError, OptctlError, Profile, SizeLimitError, studies
from optctl.export import export_c, export_fmu
from optctl.files import kinds, read_profile, read_table
from optctl.report import TextTable, write_report

from ._draft import Draft
from ._form import MOST_STEPS
from ._slice import SetAndRun, set_and_run

MOST_ROWS = 2000  # of a profile that is written into the design file
_POINTS = 2000  # of a curve
_SAMPLED_STEPS = 6
_KEPT: dict[str, Any] = {}  # by name: what it depends on, the thing, and its warnings


def run(draft: Draft) -> tuple[dict[str, Any], SetAndRun | None]:
    """Return the plots and the table of a comparison, and the set to slice if there is one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        target = draft.target(_reused)
        if "plant" not in draft.values:  # which no controller depends on
            target.run = partial(_reused_run, target, target.run)
        comparison = _compared(draft, target)
    results, kind = comparison.results, _chosen(draft, target)
    limited = studies.limited_terms(results)
    signals = list(dict.fromkeys([*limited, *studies.demanded_signals(results)]))
    signals = signals[: studies.MOST_PANELS] or target.plant().outputs[: studies.MOST_PANELS]
    chart = studies.chart(results, signals, getattr(target.plant(), "ranges", {}), strip=True)
    chart = dataclasses.replace(
        chart, runs=[*dict.fromkeys([*_usual(draft, target), *target.kinds])]
    )
    table, own = comparison.table(), results[kind]
    shown = {
        "title": comparison.title,
        "summary": target.summary,
        "chart": chart.packed(_POINTS),
        "table": _plain(table),
        "metrics": comparison.metrics(),
        "notes": [*dict.fromkeys(str(one.message) for one in caught), *comparison.notes()],
        "kinds": dict(target.kinds),
        "compared": list(results),
        "chosen": kind,
        "baselines": list(target.baselines),
        "tunings": {k: dict(target.tunings(k)) for k in results} if draft.is_bundled else {},
        "profiles": list(target.profiles),
        "profile": draft.profile if draft.profile in target.profiles else target.profiles[0],
        "steps": _as_steps(comparison.profile, target, draft.is_bundled),
        "units": {**own.units, **target.profile_signals},
        "spans": {one.text: float(np.ptp(one.slack(own.traces, own.dt))) for one in own.limits},
        "plant": _changeable(target),
        "usual_noise": _usual_noise(draft, target, own),
        "command": "" if draft.is_bundled else _command(draft, comparison),
    }
    parts = getattr(target.built[kind], "stages", [target.built[kind]])
    sets = [one.admissible for one in parts if getattr(one, "admissible", None)]
    return shown, set_and_run(kind, sets[0], own, limited) if sets else None


def memory(draft: Draft) -> dict[str, Any]:
    """Return the bytes of flash and of RAM that each kind's C takes, or why it has none."""
    target, found = draft.target(), dict[str, Any]()
    for kind in _kinds(draft, target):
        try:
            with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
                exported = export_c(_controller(target, kind), folder)
            found[kind] = [exported.flash_bytes, exported.ram_bytes]
        except OptctlError as error:
            found[kind] = str(error)
    return found


def download(draft: Draft, what: str) -> tuple[str, bytes]:
    """Return the name and the content of the `report`, the `fmu` or the `c`."""
    with tempfile.TemporaryDirectory() as name:
        folder, target = Path(name), draft.target()
        if what == "report":
            report = _compared(draft, target).write(folder)
            return f"{draft.path.stem}-report.html", report.read_bytes()
        controller = _controller(target, kind := _chosen(draft, target))
        for part in getattr(controller, "stages", [controller]):
            if admissible := getattr(part, "admissible", None):
                admissible.verify()
        stem = f"{draft.path.stem}-{kind}"
        if what == "fmu":
            return f"{stem}.fmu", export_fmu(controller, folder / "made.fmu").read_bytes()
        export_c(controller, folder)
        with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
            for path in sorted(folder.rglob("*.*")):
                archive.write(path, path.relative_to(folder))
        return f"{stem}-c.zip", packed.getvalue()


def verify(draft: Draft, runs: int, progress: Callable[..., None]) -> tuple[dict[str, Any], bytes]:
    """Return a verdict's text and worst run, and its report."""
    target = draft.target()
    verdict = studies.verify(target, _chosen(draft, target), runs=runs, jobs=1, progress=progress)
    metrics, blocks = verdict.metrics(), verdict.blocks()
    worst = metrics["worst_run"]
    seed = {"seed": worst["seed"]} if any([*target.noise.values(), *target.relative_noise]) else {}
    with tempfile.TemporaryDirectory() as folder:
        report = write_report(Path(folder, "report.html"), verdict.title, blocks, verdict.plots())
        return {
            "kind": metrics["kind"],
            "holds": verdict.holds,
            "runs": metrics["runs"],
            "blocks": [block if isinstance(block, str) else _plain(block) for block in blocks],
            "replay": {**seed, "values": worst["values"]},
            "profile": worst["profile"],
        }, report.read_bytes()


def uploaded_profile(draft: Draft, name: str, content: bytes) -> dict[str, Any]:
    """Return a user's table as a `[profiles.NAME]`, without the rows that change nothing."""
    with _uploaded(name, content) as path:
        profile = read_profile(path, signals=draft.target().profile_signals)
    is_change = np.count_nonzero(np.diff(list(profile.columns.values())), axis=0) > 0
    kept = np.concatenate([[True], is_change[:-1] | is_change[1:], [True]])
    if kept.sum() > MOST_ROWS:
        raise SizeLimitError(
            f"{name} has {kept.sum():,} rows that differ, and a profile inside the design file may "
            f'have {MOST_ROWS:,}; name it there instead, as file = "{name}" under [profiles.NAME]'
        )
    values = {key: column[kept].tolist() for key, column in profile.columns.items()}
    time = profile.time[kept].tolist()
    return {"time": time, "values": values, "interpolation": profile.interpolation}


def log_columns(name: str, content: bytes) -> list[str]:
    """Return the names of a log's columns."""
    with _uploaded(name, content) as path:
        return list(read_table(path))


def identified(name: str, content: bytes, inputs: list[str], outputs: list[str]) -> tuple[str, str]:
    """Return a design file for a log, as `optctl identify --write-design` does, and its fit."""
    from optctl.design import identified_design
    from optctl.linear import identify

    if not (inputs and outputs):
        raise InputError("choose at least one input and one output")
    with _uploaded(name, content) as path:
        found = identify([read_table(path)], inputs, outputs, delay=dict.fromkeys(inputs))
    fits = ", ".join(f"{signal} by {fit:.1f} %" for signal, fit in found.fit_percent.items())
    return identified_design(found, [], "FILE.toml"), f"The {found.form} model fits {fits}."


@contextmanager
def _uploaded(name: str, content: bytes) -> Iterator[Path]:
    """Yield an upload as a file that only the readers of tables see."""
    suffix = Path(name).suffix.lower()
    if suffix == ".fmu":
        raise InputError("an FMU is a program, and the designer runs no upload; choose a table")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "upload" + suffix * bool(re.fullmatch(r"\.\w{1,8}", suffix)))
        path.write_bytes(content)
        try:
            yield path
        except OptctlError as error:
            raise InputError(str(error).replace(str(path), name)) from None


def _compared(draft: Draft, target: Any) -> studies.Comparison:
    profile = draft.profile if draft.profile in target.profiles else None
    return studies.compare_on(target, profile, kinds=_kinds(draft, target))


def _reused(name: str, causes: Any, make: Callable[[], Any]) -> Any:
    """Return the last thing of this name if its causes are the same, and else make it anew."""
    if name not in _KEPT or _KEPT[name][0] != causes:
        with warnings.catch_warnings(record=True, action="always") as caught:
            _KEPT[name] = causes, make(), caught
    _, thing, caught = _KEPT[name]
    for one in caught:
        warnings.warn(one.message, stacklevel=2)
    return thing


def _reused_run(target: Any, simulate: Any, controller: Any, profile: Profile, *rest: Any) -> Any:
    """Run a controller, unless that very object has just run under the same conditions."""
    anew = partial(simulate, controller, profile, *rest)
    if controller is None:
        return anew()
    kind = next(kind for kind, one in target.built.items() if one is controller)
    followed = {name: c.tobytes() for name, c in profile.columns.items()}, profile.time.tobytes()
    causes = controller, target.prediction, target.sensors, followed, profile.interpolation, rest
    return _reused(f"the run of {kind}", causes, anew)


def _usual(draft: Draft, target: Any) -> list[str]:
    """Return the kinds that `compare` runs when no `[replay]` narrows them to one."""
    if draft.is_bundled:
        return list(target.default_kinds or target.kinds)
    usual = dict.fromkeys(["none", target.verified, *kinds("mpc")])
    return [kind for kind in usual if kind in target.kinds]


def _kinds(draft: Draft, target: Any) -> list[str]:
    return [kind for kind in draft.kinds if kind in target.kinds] or _usual(draft, target)


def _chosen(draft: Draft, target: Any) -> str:
    """Return the kind to verify, export and slice: the target's own, if it is being compared."""
    compared = _kinds(draft, target)
    designed = [kind for kind in compared if kind not in target.baselines] or compared
    return target.verified if target.verified in compared else designed[-1]


def _controller(target: Any, kind: str) -> Any:
    controller = target.controller(kind, studies.with_added_limits(target, ()), {})
    if controller is None:
        raise InputError("there is no controller to export; choose a governor or an MPC")
    return controller


def _plain(table: TextTable) -> dict[str, Any]:
    return {**vars(table), "flagged": sorted(table.flagged)}


def _as_steps(profile: Profile, target: Any, is_bundled: bool) -> dict[str, Any]:
    """Return a profile as a few steps to edit: its own, or else some samples of it."""
    time = profile.time[:-1]
    if profile.interpolation != "hold" or len(time) > MOST_STEPS:
        time = np.linspace(time[0], profile.time[-1], _SAMPLED_STEPS, endpoint=False)
    columns = profile.at(time)
    # A bundled target derives further columns, and takes only one of them back.
    own = [name for name in columns if not is_bundled or name in target.profile_signals]
    values = {name: [float(f"{v:.6g}") for v in columns[name]] for name in own or [*columns][:1]}
    return {"time": time.round(9).tolist(), "values": values, "duration": profile.duration}


def _changeable(target: Any) -> dict[str, float]:
    """Return the model's value of each thing that `[replay]` can make wrong, if it is not 0."""
    parameters = target.parameters()
    names = [*target.uncertain, *parameters]
    factors = dict.fromkeys(target.factors() if target.path else (), 1.0)
    return {name: parameters[name] for name in names if parameters.get(name)} | factors


def _usual_noise(draft: Draft, target: Any, run: Any) -> dict[str, float]:
    """Return noise of 1 % of each sensor's range in a run; none if the target states its own."""
    if target.noise or target.relative_noise or draft.is_bundled:
        return {}
    sensors = np.ravel(draft.values["system"].get("sensors") or target.plant().outputs).tolist()
    return {name: float(f"{0.01 * np.ptp(run[name]):.2g}") for name in sensors}


def _command(draft: Draft, comparison: studies.Comparison) -> str:
    chosen: Sequence[str] = [word for kind in comparison.results for word in ("--governor", kind)]
    profile = ["--profile", comparison.profile.name]
    consent = ["--run-fmu"] * draft.run_fmu
    return shlex.join(["optctl", "compare", draft.path.name, *profile, *chosen, *consent])
