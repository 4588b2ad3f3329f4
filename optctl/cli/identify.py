"""`optctl identify`."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from optctl._core.atomic import write_atomic
from optctl._core.errors import InputError

from . import _options as options
from . import _table_options as table
from ._command import Command
from ._options import Texts, check_file, numbers, option, pairs
from ._printing import remark, show, write_figure

if TYPE_CHECKING:
    from optctl.files import Table
    from optctl.linear import Channel, Identification, LinearSystem
    from optctl.report import TextTable

_TAKE_NAMES = ("--input", "--output", "--disturbance", "--feedthrough", "--parameter")
_FORMS = "first-order, second-order, integrating, unstable or state-space"


class NamesCommand(Command):
    """A command in which `--input a b` is short for `--input a --input b`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spelled: list[str] = []
        for word in args:
            follows_a_name = len(spelled) > 1 and spelled[-2] in _TAKE_NAMES
            if follows_a_name and not word.startswith("-") and not Path(word[:200]).is_file():
                spelled.append(spelled[-2])
            spelled.append(word)
        return super().parse_args(ctx, spelled)


class _Outcome(NamedTuple):
    system: "LinearSystem"
    summary: dict[str, Any]
    blocks: list["str | TextTable"]
    panels: int
    draw: Callable[[list[Any]], Any]
    design: Callable[[list[str], Path], str]  # from the limits and the file's path to its text


def command(
    logs: Annotated[
        list[Path],
        typer.Argument(
            metavar="LOG", help="A table for each test: CSV, text, .xlsx, .mat or .npz."
        ),
    ],
    inputs: Annotated[
        Texts, option("NAME...", "The inputs, by name or by column number.", "--input")
    ] = None,
    outputs: Annotated[
        Texts, option("NAME...", "The outputs, by name or by column number.", "--output")
    ] = None,
    out: Annotated[
        Path | None, option("FILE.json", "Save the model, and beside it a plot of the fit.")
    ] = None,
    write_design: Annotated[
        Path | None, option("FILE.toml", "Write a design file that runs, with its uncertainty.")
    ] = None,
    limit: Annotated[
        Texts, option("TEXT", "A limit for that file; repeatable. By default the log's range.")
    ] = None,
    fit: Annotated[
        Path | None, option("FILE.toml", "Fit the parameters of this design file's equations.")
    ] = None,
    parameter: Annotated[
        Texts, option("NAME...", "Those to fit; by default the ones in [uncertainty], or else all.")
    ] = None,
    form: Annotated[
        str | None, option("FORM", f"{_FORMS}; by default the log decides.", "--form")
    ] = None,
    order: Annotated[int | None, option("N", "The number of states, in state space.")] = None,
    delay: Annotated[Texts, option("NAME=SECONDS", "An input's dead time, if it is known.")] = None,
    disturbance: Annotated[Texts, option("NAME...", "The inputs that no controller sets.")] = None,
    feedthrough: Annotated[Texts, option("NAME...", "The inputs that act at once.")] = None,
    sample_time: Annotated[
        float | None, option("SECONDS", "The model's sample time; by default the log's.")
    ] = None,
    holdout: Annotated[
        float | None,
        option("SHARE", "The end of each test that only scores the model; by default 0.3."),
    ] = None,
    as_json: options.Json = False,
    column: table.Column = None,
    unit: table.Unit = None,
    sheet: table.Sheet = None,
    dt: table.Dt = None,
    decimal: table.Decimal = None,
    encoding: table.Encoding = None,
    skip: table.Skip = 0,
) -> None:
    """Identify a model with dead time from raw logs, or fit a design file's parameters to one."""
    from optctl.files import read_table, save

    if out:
        if out.suffix.lower() != ".json":
            raise InputError(f"--out {out} would hold JSON; name it {out.stem or 'model'}.json")
        for path in (out, out.with_suffix(".png")):
            check_file("--out", path, "model.json", [*logs, fit])
    if write_design:
        check_file("--write-design", write_design, "design.toml", [*logs, fit, out])
    elif limit:
        raise InputError("--limit goes with --write-design FILE.toml; add that, or leave it out")
    linear = {
        "form": form,
        "order": order,
        "delay": delay,
        "disturbance": disturbance,
        "feedthrough": feedthrough,
        "sample-time": sample_time,
        "holdout": holdout,
        "limit": limit,
    }
    given = {flag: value for flag, value in linear.items() if value not in (None, [])}
    if fit and given:
        raise InputError(f"--{next(iter(given))} has no effect with --fit; leave it out")
    if parameter and not fit:
        raise InputError("--parameter goes with --fit FILE.toml; add that, or leave it out")
    reading = table.table_arguments(column, unit, sheet, dt, decimal, encoding, skip)
    tables = [read_table(path, **reading) for path in logs]
    names = [[_name(tables[0], text) for text in texts or ()] for texts in (inputs, outputs)]
    if fit:
        outcome = _fitted(fit, tables, names[0], names[1], parameter)
    else:
        outcome = _identified(tables, names[0], names[1], given)
    design = outcome.design(limit or [], write_design) if write_design else ""
    if as_json:
        print(json.dumps(outcome.summary, indent=2))
    else:
        left_out = outcome.summary["left_out"]
        show(*outcome.blocks, *["Left out:"] * bool(left_out), *(f"  {one}" for one in left_out))
    if out:
        remark(f"wrote {save(outcome.system, out)} and {_plot(outcome, out.with_suffix('.png'))}")
    if write_design:
        remark(f"wrote {write_atomic(write_design, design)}\nnext: optctl compare {write_design}")
    elif not out:
        remark("nothing was written; add --out FILE.json or --write-design FILE.toml")


def _name(log: "Table", text: str) -> str:
    return log.name_of(int(text)) if text.isdecimal() and text not in log else text


def _identified(
    logs: list["Table"], inputs: list[str], outputs: list[str], given: Mapping[str, Any]
) -> _Outcome:
    from optctl._core.names import split_label
    from optctl.design import identified_design
    from optctl.linear import identify

    if not (inputs and outputs):
        raise InputError(
            f"name the signals with --input and --output; the log has {', '.join(logs[0]):.400}"
        )
    delays: dict[str, float | None] = {split_label(label)[0]: None for label in inputs}
    for name, text in pairs("--delay", given.get("delay"), "valve=12").items():
        (delays[_name(logs[0], name)],) = numbers(text, "the dead time in seconds", 1)
    found = identify(
        logs,
        inputs,
        outputs,
        form=given.get("form"),
        order=given.get("order"),
        dt=given.get("sample-time"),
        disturbances=[_name(logs[0], text) for text in given.get("disturbance", ())],
        feedthrough=[_name(logs[0], text) for text in given.get("feedthrough", ())],
        delay=delays,
        holdout=given.get("holdout", 0.3),
    )
    keys = ("fit_percent", "delay", "form", "order", "noise", "drift", "left_out")
    summary = {key: getattr(found, key) for key in keys}
    summary["channels"] = {
        output: {name: asdict(channel) for name, channel in row.items()}
        for output, row in found.channels.items()
    }

    def draw(panels: list[Any]) -> None:
        found.plot(panels[: len(outputs)])[-1].set_xlabel("")
        found.plot_residuals(panels[len(outputs) :])

    def design(limits: list[str], goal: Path) -> str:
        return identified_design(found, limits, goal.name)

    panels = 2 * len(outputs) + len(inputs)
    return _Outcome(found.system, summary, _described(found), panels, draw, design)


def _described(found: "Identification") -> list["str | TextTable"]:
    from optctl._core.arrays import count
    from optctl._core.names import join_label
    from optctl.report import TextTable

    def label(name: str) -> str:
        return join_label(name, found.system.units.get(name))

    def within(value: float, interval: tuple[float, float]) -> str:
        return f"{value:.4g} +/- {interval[1] - value:.2g}"

    channels = [
        [
            label(name),
            label(output),
            within(one.gain, one.gain_interval) + " per s" * (one.denominator[-1] == 0),
            within(one.delay, one.delay_interval),
            _lag(one) if found.form != "state-space" else f"up to {one.time_scale:.4g} s",
        ]
        for output, row in found.channels.items()
        for name, one in row.items()
    ]
    outputs = [
        [label(name), f"{fit:.1f}", f"{found.noise[name]:.3g}", f"{found.drift[name]:.3g}"]
        for name, fit in found.fit_percent.items()
    ]
    system = found.system
    point = (f"{s} = {system.operating_point[s]:.5g}" for s in system.inputs + system.outputs)
    notes = [f"Its operating point, where each run starts, is {', '.join(point)}."]
    if found.form == "state-space" and len(outputs) > 1:
        notes.append(
            "In state space, an input has one dead time for all outputs. If one output is later "
            "than the others, try --form second-order."
        )
    rows = "held-out rows" if found.held_out.any() else "all rows"
    return [
        f"The model is {found.form}, with {count(found.order, 'state')} and a step of "
        f"{found.system.dt:g} s. Intervals are for 95 % confidence.",
        TextTable(["from", "to", "gain", "dead time [s]", "lag"], channels, text_columns=(0, 1, 4)),
        TextTable(["output", f"fit on {rows} [%]", "noise", "drift"], outputs),
        *notes,
    ]


def _lag(channel: "Channel") -> str:
    """Return the time constants, or the period and the damping of an oscillation."""
    import numpy as np

    poles = sorted(np.roots(channel.denominator), key=abs)
    if poles[0].imag:
        size = abs(poles[0])
        text = f"natural period {2 * math.pi / size:.4g} s, damping {-poles[0].real / size:.2f}"
    else:
        lags = (f"{1 / abs(p):.4g} s{' (unstable)' * bool(p > 0)}" for p in poles if p)
        text = " and ".join(lags) or "none"
    if len(channel.numerator) > 1:
        text += f", lead {channel.numerator[0] / channel.numerator[1]:.4g} s"
    return text


def _fitted(
    path: Path, logs: list["Table"], inputs: list[str], outputs: list[str], parameters: Texts
) -> _Outcome:
    from optctl._core.names import indices_of
    from optctl.design import fitted_design, read_equations
    from optctl.offline import fit_to_log
    from optctl.report import TextTable

    plant, dt, uncertain = read_equations(path)
    indices_of(inputs, plant.inputs, f"input of {path}")
    indices_of(outputs, plant.sensors, f"sensor of {path}")
    inputs = inputs or [name for name in plant.inputs if name in logs[0]]
    outputs = outputs or [s for s in plant.sensors if s in logs[0] and s not in plant.inputs]
    if not (inputs and outputs):
        wanted = plant.sensors if inputs else plant.inputs
        raise InputError(
            f"the log has none of {', '.join(wanted)}; say which column is which, as in "
            f"--column {wanted[0]}=2"
        )
    fit, scores, left_out = fit_to_log(plant, logs, inputs, outputs, parameters or uncertain)
    errors = {name: e if math.isfinite(e) else None for name, e in fit.standard_errors.items()}
    summary = {
        "fit_percent": scores,
        "delay": dict.fromkeys(inputs, 0.0),
        "noise": fit.residual_rms,
        "left_out": left_out,
        "parameters": fit.values,
        "standard_errors": errors,
    }
    rows = [[s, f"{score:.1f}", f"{fit.residual_rms[s]:.3g}"] for s, score in scores.items()]
    blocks: list[str | TextTable] = [
        f"The parameters of {path}, with their standard errors:\n{fit}",
        TextTable(["output", "fit on all rows [%]", "noise"], rows),
    ]
    if held := [name for name in plant.inputs if name not in inputs]:
        remark(f"taken as constant at the operating point: {', '.join(held)}")
    system = fit.plant.linearize(fit.plant.trim()).discretize(dt)

    def draw(panels: list[Any]) -> None:
        fit.plot(ax=panels[: len(outputs)])[-1].set_xlabel("")
        fit.plot_residuals(ax=panels[len(outputs) :])

    def design(limits: list[str], goal: Path) -> str:
        return fitted_design(path, goal.parent, fit)

    return _Outcome(system, summary, blocks, 2 * len(outputs), draw, design)


def _plot(outcome: _Outcome, path: Path) -> Path:
    from optctl._core.plotting import new_figure

    figure, panels = new_figure(outcome.panels, sharex=True)
    outcome.draw(panels)
    return write_figure(figure, path)
