"""The logs of one or more tests, checked, on an even time step, and cut at their gaps."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from optctl._core.arrays import Array, count
from optctl._core.errors import InputError, SizeLimitError

from ._clock import LONG_GAP, in_order, on_grid, usual_step
from ._columns import Columns, Signals, read_columns
from ._faults import Mask, bridged, confirmed, input_spikes, runs, stale, suspects

_MOST_SAMPLES, _MOST_VALUES, _MOST_TESTS, _MOST_CUTS = 200_000, 1_000_000, 50, 50
_LEAST_SAMPLES = 40
_SHORT_GAP = 2  # steps, over which even an input that moves is bridged
_PAUSE = 1000  # steps without a row, after which a new test begins


class Piece(NamedTuple):
    """Rows through which the inputs are known, so that a model can run from one first state."""

    rows: slice
    test: int
    is_first: bool


class Log(NamedTuple):
    """Inputs and outputs with one row a sample. An output is NaN where it has no reading."""

    time: Array
    dt: float
    u: Array
    y: Array
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    units: dict[str, str]
    tests: list[slice]
    pieces: list[Piece]
    left_out: list[str]
    spikes: Mask  # the outputs that are suspect
    stuck: Mask

    @property
    def sound(self) -> Array:
        """The outputs without those that are suspect."""
        return np.where(self.spikes | self.stuck, np.nan, self.y)

    def without_faults(self, simulated: Array) -> tuple[Array, tuple[str, ...]]:
        """Return the outputs without suspects that a model confirms, and what is left out."""
        y, notes, is_sound = self.y.copy(), [*self.left_out], ~np.isnan(self.sound)
        for i, name in enumerate(self.outputs):
            known = y[:, i], y[:, i] - simulated[:, i], is_sound[:, i]
            spikes, stuck = (confirmed(mask[:, i], *known) for mask in (self.spikes, self.stuck))
            if spikes.any():
                notes.append(f"{count(len(runs(spikes)), 'spike')} in {name}")
            if stuck.any():
                longest = max(runs(stuck | np.isnan(y[:, i])), key=lambda run: stuck[run].sum())
                readings = count(int(stuck.sum()), "stuck reading")
                notes.append(f"{readings} of {name}, most {_stretch(self.time, longest)}")
            y[spikes | stuck, i] = np.nan
        return y, tuple(notes)


def as_log(source: Any, inputs: Signals, outputs: Signals) -> Log:
    """Return one log, or a list of them, as tests that follow one another in time."""
    sources = source if isinstance(source, list | tuple) and source else [source]
    inputs, outputs = (list(s) if hasattr(s, "__next__") else s for s in (inputs, outputs))  # type: ignore[arg-type]
    files = [read_columns(one, inputs, outputs) for one in sources]
    first, notes = files[0], list[str]()
    names, m, units = first.inputs + first.outputs, len(first.inputs), _common_units(files)
    ordered = [in_order(file.time, file.values, notes) for file in files]
    if (rows := min(len(time) for time, _ in ordered)) < _LEAST_SAMPLES:
        raise InputError(
            f"the log has {rows} rows, but a model needs {_LEAST_SAMPLES} or more; log longer"
        )
    dt = max(usual_step(time) for time, _ in ordered)
    parts = [part for rows in ordered for part in _between_pauses(*rows, dt, notes)]
    _check_size(parts, dt, len(names))
    for j, name in enumerate(names):
        if bad := sum(int(np.isnan(values[:, j]).sum()) for _, values in parts):
            notes.append(f"{count(bad, 'cell')} of {name} without a number")
    time, values, tests = _joined([on_grid(*part, m, dt) for part in parts], dt)
    if gaps := runs(np.isnan(values).sum(axis=1) == len(names)):
        longest = max(gaps, key=lambda gap: gap.stop - gap.start)
        notes.append(f"{count(len(gaps), 'gap')}, the longest {_stretch(time, longest)}")
    for name, column in zip(names, values.T, strict=True):
        if any(np.isnan(column[rows]).all() for rows in tests):
            raise InputError(
                f"{name} is NaN or empty throughout a test; leave it, or that test, out"
            )
    u, y = values[:, :m], values[:, m:]
    for name, column in zip(first.inputs, u.T, strict=True):
        if (spikes := input_spikes(column)).any():
            notes.append(f"{count(len(runs(spikes)), 'spike')} in {name}")
            column[spikes] = np.nan
    for name, column in zip(first.outputs, y.T, strict=True):
        if (repeats := stale(column)).any():
            notes.append(f"{count(int(repeats.sum()), 'repeat')} of {name} between its updates")
            column[repeats] = np.nan
    pieces = [piece for k, rows in enumerate(tests) for piece in _cut(u, y, rows, k)]
    suspect = np.concatenate([[suspects(column) for column in y[rows].T] for rows in tests], axis=2)
    signals = u, y, first.inputs, first.outputs, units
    return Log(time, dt, *signals, tests, pieces, notes, suspect[:, 0].T, suspect[:, 1].T)


def _stretch(time: Array, rows: slice) -> str:
    """Return the words for when some rows were logged."""
    return f"from {time[rows.start]:.10g} to {time[rows.stop - 1]:.10g} s"


def _common_units(files: list[Columns]) -> dict[str, str]:
    units = {}
    for name, *same in zip(*(file.units for file in files), strict=True):
        given = {file.units[key] for file, key in zip(files, [name, *same], strict=True)} - {""}
        if len(given) > 1:
            raise InputError(
                f"the logs give {name} in {' and '.join(sorted(given))}; convert one of them first"
            )
        units[name] = min(given, default="")
    return units


def _between_pauses(
    time: Array, values: Array, dt: float, notes: list[str]
) -> list[tuple[Array, Array]]:
    pauses = np.flatnonzero(np.diff(time) > _PAUSE * dt) + 1
    parts = list(zip(np.split(time, pauses), np.split(values, pauses), strict=True))
    kept = [part for part in parts if len(part[0]) > LONG_GAP]
    if len(pauses):
        notes.append(f"{count(len(pauses), 'long gap')}, after which a new test begins")
    if lost := len(time) - sum(len(part[0]) for part in kept):
        notes.append(f"{count(lost, 'stray row')} between long gaps")
    return kept


def _check_size(parts: list[tuple[Array, Array]], dt: float, signals: int) -> None:
    if not 1 <= len(parts) <= _MOST_TESTS:
        raise SizeLimitError(
            f"the logs hold {len(parts)} tests, and the limits are 1 and {_MOST_TESTS}; take a part"
        )
    samples = sum(round(np.ptp(time) / dt) + 1 for time, _ in parts)
    if samples > (most := min(_MOST_SAMPLES, _MOST_VALUES // signals)):
        raise SizeLimitError(
            f"the log has {samples:,} samples, and the limit for so many signals is {most:,}; "
            "take a part of it, or every few rows"
        )


def _joined(parts: list[tuple[Array, Array]], dt: float) -> tuple[Array, Array, list[slice]]:
    """Return the times, the rows, and which are each test's. A clock that starts anew is moved."""
    times: list[Array] = []
    for time, _ in parts:
        times.append(time + max(times[-1][-1] + dt - time[0], 0) if times else time)
    ends = np.cumsum([0, *map(len, times)]).tolist()
    tests = [slice(*pair) for pair in pairwise(ends)]
    return np.concatenate(times), np.vstack([values for _, values in parts]), tests


def _cut(u: Array, y: Array, rows: slice, test: int) -> list[Piece]:
    """Fill in a test's inputs, and cut it where that is a guess. Outputs there become NaN."""
    u, y = u[rows], y[rows]
    is_unknown = np.zeros(len(u), dtype=bool)
    is_gap = np.isnan(u).all(axis=1) & np.isnan(y).all(axis=1)
    for column in u.T:
        missing = np.isnan(column)
        if missing[~is_gap].mean() > 0.5:  # it is logged only when it changes
            latest = np.maximum.accumulate(np.where(missing, missing.argmin(), np.arange(len(u))))
            column[:], missing = column[latest], is_gap
        column[:] = bridged(column)
        for run in runs(missing):
            has_moved = np.ptp(column[run]) > 0.02 * np.ptp(column)
            is_unknown[run] |= run.stop - run.start > (_SHORT_GAP if has_moved else LONG_GAP)
    longest = sorted(runs(is_unknown), key=lambda run: run.start - run.stop)
    is_unknown[:] = False
    for run in longest[: min(_MOST_CUTS, 2 + len(u) // 100)]:
        is_unknown[run] = True
    y[is_unknown] = np.nan
    return [
        Piece(slice(rows.start + run.start, rows.start + run.stop), test, run.start == 0)
        for run in runs(~is_unknown)
    ]


def poor_excitation(log: Log, used: Mask) -> str | None:
    """Return why these rows can give no model: a signal is constant, or inputs move together."""
    tests = [np.flatnonzero(used[rows]) + rows.start for rows in log.tests]
    for name, column in zip(log.inputs + log.outputs, np.hstack([log.u, log.y]).T, strict=True):
        known = [column[rows][~np.isnan(column[rows])] for rows in tests]
        if not any(len(w) and np.ptp(w) > 1e-12 * np.abs(w).max() for w in known):
            return (
                f"{name} is constant{' or NaN' * bool(np.isnan(column).any())} throughout each "
                "test; leave it out, or log a test in which it moves"
            )
    u = np.vstack([log.u[rows] - log.u[rows].mean(axis=0) for rows in tests if len(rows)])
    _, sizes, directions = np.linalg.svd(u / u.std(axis=0), full_matrices=False)
    if sizes[-1] < 1e-3 * sizes[0]:
        tied = [n for n, share in zip(log.inputs, directions[-1], strict=True) if abs(share) > 0.05]
        return (
            f"{' and '.join(tied)} move together, so their effects cannot be told apart; "
            "log a test in which each moves by itself"
        )
    return None


def moves(u: Array) -> Mask:
    """Return the rows at which each input has crossed the middle fifth of its range."""
    share = (u - u.min(axis=0)) / np.maximum(np.ptp(u, axis=0), 1e-300)
    found = np.zeros(u.shape, dtype=bool)
    for j, column in enumerate(share.T):
        outside = np.flatnonzero(np.abs(column - 0.5) > 0.1)
        found[outside[1:][np.diff(column[outside] > 0.5)], j] = True
    return found
