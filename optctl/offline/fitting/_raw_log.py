"""A plant's parameters from a log with gaps, bad cells, spikes and stuck readings."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from optctl._core.arrays import Array
from optctl._core.errors import InputError, OptctlWarning
from optctl._core.names import join_label
from optctl.linear import as_log
from optctl.plants import NonlinearPlant

from ._fit import ParameterFit, fit_parameters

_TIME_CONSTANTS = 4  # after a gap, until the plant has forgotten the inputs that the log lacks


class LogFit(NamedTuple):
    """A fit, each output's score as `identify` defines it, and what was left out of the log."""

    fit: ParameterFit
    fit_percent: dict[str, float]
    left_out: tuple[str, ...]


def fit_to_log(
    plant: NonlinearPlant,
    source: Any,
    inputs: Sequence[str],
    outputs: Sequence[str],
    parameters: Sequence[str],
) -> LogFit:
    """Clean a log as `identify` does, and fit parameters. Other inputs stay nominal."""
    labels = ([join_label(s, plant.units.get(s)) for s in names] for names in (inputs, outputs))
    log = as_log(source, *labels)
    if len(log.tests) > 1:
        raise InputError(
            f"parameters are fitted to one test, but there are {len(log.tests)}; pick one"
        )
    columns = {"time": log.time, **{name: plant.nominal[name] for name in plant.inputs}}
    columns |= dict(zip(inputs, log.u.T, strict=True))
    slowest = np.abs(plant.linearize(plant.trim()).poles().real).min()
    is_unsettled = np.zeros(len(log.time), dtype=bool)
    for rows, _, is_first in log.pieces:
        if not is_first:
            is_unsettled[rows] = (log.time[rows] - log.time[rows.start]) * slowest < _TIME_CONSTANTS

    def fitted(guess: NonlinearPlant, y: Array) -> ParameterFit:
        readings = np.where(is_unsettled, np.nan, y.T)
        return fit_parameters(
            guess, columns | dict(zip(outputs, readings, strict=True)), parameters
        )

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OptctlWarning)  # the final fit gives them again
        rough = fitted(plant, log.sound)
    y, left_out = log.without_faults(np.column_stack([rough.fitted[name] for name in outputs]))
    if is_unsettled.any():
        left_out += (f"{is_unsettled.sum()} rows in which the plant settles after a gap",)
    fit = fitted(rough.plant, y)
    scores = {s: 100 * float(1 - fit.residual_rms[s] / np.nanstd(fit.measured[s])) for s in outputs}
    return LogFit(fit, scores, left_out)
