"""Several runs in one chart, as the reports and the designer show them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from optctl import InputError, Limit
from optctl._core.arrays import Array
from optctl._core.limits import affine_rows
from optctl._core.names import join_label, reference_name
from optctl.report import Chart, Curve, Panel
from optctl.report import legend_above as legend_above
from optctl.simulation import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Plots: TypeAlias = "Iterator[tuple[str, Figure | Chart]]"
Ranges: TypeAlias = Mapping[str, tuple[float, float]]

MOST_PANELS = 8
_MOST_LIMIT_LINES = 8  # of one run in one panel
_STRIP_RESOLUTION = 2000  # a gap shorter than the run divided by this is closed
_NEWTON_STEPS = 20


def limited_signals(results: Mapping[str, Result]) -> list[str]:
    """Return the signals in the runs' limits."""
    limits = (limit for result in results.values() for limit in result.limits)
    return list(dict.fromkeys(name for limit in limits for name in limit.signals))


def limited_terms(results: Mapping[str, Result]) -> list[str]:
    """Return what each limit is drawn against: its first signal, or `rate(NAME)` of that."""
    limits = dict.fromkeys(limit for result in results.values() for limit in result.limits)
    return list(dict.fromkeys(_bounded(limit) for limit in limits))


def demanded_signals(results: Mapping[str, Result]) -> list[str]:
    """Return the signals that follow a demand in some run."""
    names = dict.fromkeys(name for run in results.values() for name in run.traces)
    return [name for name in names if _demand(results, name)]


def chart(
    results: Mapping[str, Result],
    signals: Sequence[str],
    ranges: Ranges | None = None,
    *,
    zoom: bool = False,
    strip: bool = False,
    during: tuple[float, float] = (-math.inf, math.inf),
) -> Chart:
    """Return a panel for each signal, with each run's line, the demand and the limits.

    Args:
        results: The runs by name.
        signals: Their traces, or `rate(NAME)`.
        ranges: Of the actuators.
        zoom: Whether a limit or a range shows only if a run comes near it.
        strip: Whether a last panel shows when each limit held a controller back, if any did.
        during: The first and the last time to show.
    """
    panels = [_panel(results, name, (ranges or {}).get(name, ()), during) for name in signals]
    if strip and (held := _strip(results)).curves:
        panels.append(held)
    return Chart(panels, list(results), zoom)


def overlay(
    results: Mapping[str, Result],
    signals: Sequence[str],
    ranges: Ranges | None = None,
    *,
    zoom: bool = False,
) -> Figure:
    """Return `chart` as a figure of matplotlib."""
    return chart(results, signals, ranges, zoom=zoom).figure()


def as_figures(plots: Plots) -> Iterator[tuple[str, Figure]]:
    """Yield a target's plots as figures of matplotlib, which is how a study gives them."""
    for heading, plot in plots:
        yield heading, plot.figure() if isinstance(plot, Chart) else plot


def _panel(
    results: Mapping[str, Result], name: str, ends: Iterable[float], during: tuple[float, float]
) -> Panel:
    is_rate = name.startswith("rate(") and not any(name in run for run in results.values())
    signal = name[5:-1] if is_rate else name
    runs = {k: run for k, run in results.items() if signal in run} or results
    longest = max(runs.values(), key=lambda run: len(run.time))
    whole = np.clip(longest.time[[0, -1]], *during)
    curves = [Curve("actuator's range", whole, np.full(2, e)) for e in ends if math.isfinite(e)]

    def add(role: str, run: Result, values: Array, label: str = "") -> None:
        kept = (during[0] <= run.time) & (run.time <= during[1])
        curves.append(Curve(role, run.time[kept], values[kept], label))

    demand, reference = _demand(runs, name), reference_name(name)
    for label, run in runs.items():
        trace = _rate(run, signal) if is_rate else run[name]
        add("run", run, trace, label)
        if run.stopped and run.time[-1] <= during[1] and run.time[-1] >= during[0]:
            curves.append(Curve("stopped", run.time[-1:], trace[-1:], label))
        chosen = (f"{reference}_governed", f"{name}_governed", reference)
        if governed := next((one for one in chosen if one in run and one != demand), None):
            add("governed reference", run, run[governed], label)
    if demand:
        asked = max((run for run in runs.values() if demand in run), key=lambda run: len(run.time))
        add("demand", asked, asked[demand])
    for label, run in runs.items():
        for level in _levels(run, name)[:_MOST_LIMIT_LINES]:
            if np.ndim(level):
                add("varying limit", run, level, label)
            elif run is longest:
                curves.append(Curve("limit", whole, np.full(2, level)))
    unit = longest.units.get(signal)
    if is_rate:
        unit = "1/s" if unit == "-" else f"{unit}/s" if unit else "per s"
    return Panel(join_label(name, unit), curves)


def _demand(results: Mapping[str, Result], name: str) -> str | None:
    """Return the trace that a signal is to follow. One that the controller chooses is none."""
    if any(f"{name}_demand" in run for run in results.values()):
        return f"{name}_demand"
    reference = reference_name(name)
    is_asked = any(reference in run and reference not in run._inner for run in results.values())
    return reference if is_asked else None


def _rate(run: Result, name: str) -> Array:
    return np.diff(run[name], prepend=run[name][:1]) / run.dt


def _linear_rows(limit: Limit) -> list[tuple[dict[tuple[str, str], float], float]]:
    """Return the terms and the constant of each row without the margin; none if not linear."""
    try:
        rows = affine_rows(Limit(limit.text), dict.fromkeys(limit.signals, 0.0))
    except InputError:
        return []
    return [({term: a for term, a in row.terms.items() if a}, row.constant) for row in rows]


def _bounded(limit: Limit) -> str:
    first = limit.signals[0]
    terms = {term for terms, _ in _linear_rows(limit) for term in terms}
    return f"rate({first})" if ("rate", first) in terms else first


def _levels(run: Result, name: str) -> list[Array]:
    """Return the values of `name` at which each limit on it is just met, as the rest then are."""
    levels: list[Array] = []
    for limit in run.limits:
        first = limit.signals[0]
        if name not in (first, f"rate({first})") or _bounded(limit) != name:
            continue
        own, rows = ("signal" if name == first else "rate", first), _linear_rows(limit)
        for terms, constant in rows:
            if factor := terms.pop(own, 0.0):
                others = (
                    a * (run[s] if k == "signal" else _rate(run, s)) for (k, s), a in terms.items()
                )
                levels.append(-sum(others, np.array(constant)) / factor)
        levels += [] if rows else _roots(run, limit)
    return levels


def _roots(run: Result, limit: Limit) -> list[Array]:
    """Return the levels of a nonlinear limit, by Newton's method; NaN where it finds none."""
    name, rates = limit.signals[0], {one: _rate(run, one) for one in limit.signals}
    size = np.abs(run[name]).max() or 1.0

    def slack(side: int, values: Array) -> Array:
        return limit.slacks({**run.traces, name: values}, rates=rates)[side] + 0 * values

    roots = []
    with np.errstate(all="ignore"):
        for side in range(len(limit.slacks(run.traces, rates=rates))):
            level = run[name]
            for _ in range(_NEWTON_STEPS):
                here = slack(side, level)
                step = 1e-7 * size * here / (slack(side, level + 1e-7 * size) - here)
                level = level - step
                if not (np.abs(step) > 1e-8 * size).any():
                    break
            roots.append(np.where(np.abs(step) <= 1e-8 * size, level, np.nan))
    return [root for root in roots if np.isfinite(root).any()]


def _strip(results: Mapping[str, Result]) -> Panel:
    """Return a row for each limit that held a controller back, with a lane for each run."""
    held = {label: run for label, run in results.items() if run.held_back and run.held_by.size}
    causes = dict.fromkeys(name for run in held.values() for name in run.held_by if name)
    own = (limit.name for run in held.values() for limit in run.limits if limit.name in causes)
    rows = list(dict.fromkeys([*own, *causes]))[:MOST_PANELS]
    curves = []
    for lane, (label, run) in enumerate(held.items()):
        for row, name in enumerate(rows):
            if (times := run.time[run.held_by == name]).size:
                gaps = np.diff(times) > max(1.5 * run.dt, np.ptp(run.time) / _STRIP_RESOLUTION)
                starts, ends = times[np.append(True, gaps)], times[np.append(gaps, True)] + run.dt
                x = np.column_stack([starts, ends, np.full(len(starts), np.nan)]).ravel()
                height = row + 0.52 + 0.42 * (lane + 0.5) / len(held)
                curves.append(Curve("held", x, height + 0 * x, label))
    return Panel("held back by", curves, rows)
