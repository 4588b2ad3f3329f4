"""A nonlinear plant's parameters from logged data, by least squares on its simulated response."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_positive, as_vector, count
from optctl._core.errors import InputError, OptctlWarning, SizeLimitError
from optctl._core.names import indices_of, join_label, parse_labels
from optctl._core.plotting import panels_for, plain
from optctl.plants import NonlinearPlant
from optctl.simulation import Profile, Result

from ._model import Initial, Replay
from ._search import Search

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_ENTRIES = 20_000_000  # times x states x parameters
_POORLY_DETERMINED = 0.1  # the standard error, over the value


@dataclass(frozen=True, eq=False, repr=False)
class ParameterFit:
    """What `fit_parameters` found. `print` shows the values with their standard errors.

    Attributes:
        plant: The plant with the fitted parameters.
        values: The fitted parameters by name.
        standard_errors: In each parameter's unit; infinite if the data say nothing about it.
        correlation: Of the estimates, in the order of `values`.
        undetermined: The parameters whose standard error is above 10 % of their value.
        residual_rms: Each signal's root-mean-square misfit.
        time: The log's times.
        measured: The logged signals.
        fitted: The same signals of the fitted plant.
    """

    plant: NonlinearPlant
    values: Mapping[str, float]
    standard_errors: Mapping[str, float]
    correlation: Array
    undetermined: tuple[str, ...]
    residual_rms: Mapping[str, float]
    time: Array
    measured: Mapping[str, Array]
    fitted: Mapping[str, Array]

    def __repr__(self) -> str:
        width = max(map(len, self.values))
        return "\n".join(
            f"{name:<{width}} = {value:.5g} +/- {self.standard_errors[name]:.2g}"
            + " (not determined)" * (name in self.undetermined)
            for name, value in self.values.items()
        )

    def plot(self, ax: Any = None) -> list[Axes]:
        """Draw the fit against the data, with a panel for each signal, and return the panels."""
        panels = panels_for(ax, len(self.measured), sharex=True)
        for panel, (name, values) in zip(panels, self.measured.items(), strict=True):
            panel.plot(self.time, values, ".", color="0.7", markersize=2, label="data")
            panel.plot(self.time, self.fitted[name], label="fit")
            panel.set_ylabel(plain(join_label(name, self.plant.units.get(name))))
        panels[0].legend(markerscale=4)
        panels[-1].set_xlabel("time [s]")
        return panels

    def plot_residuals(self, ax: Any = None) -> list[Axes]:
        """Draw the data minus the fit, with a panel for each signal, and return the panels."""
        panels = panels_for(ax, len(self.measured), sharex=True)
        for panel, (name, values) in zip(panels, self.measured.items(), strict=True):
            panel.plot(self.time, values - self.fitted[name], linewidth=0.6)
            panel.set_ylabel(plain(join_label(f"residual of {name}", self.plant.units.get(name))))
        panels[-1].set_xlabel("time [s]")
        return panels


def fit_parameters(
    plant: NonlinearPlant,
    log: Profile | Result | Mapping[str, ArrayLike],
    parameters: str | Iterable[str],
    *,
    noise: Mapping[str, float] | None = None,
    initial: Initial = None,
    signed: str | Iterable[str] = (),
) -> ParameterFit:
    """Minimize the sum of `((simulated - logged) / noise)^2` over some of a plant's parameters.

    The search is local, and starts from the plant's values. Standard errors come from the slope of
    the residuals at the minimum, and assume white noise on the sensors and a model that is right.
    Warnings name the parameters that the data do not determine, and residuals that are not white.

    Args:
        plant: The plant, with first guesses of the parameters.
        log: What `read_table` or `simulate` returns, or columns by name, in the plant's units:
            `time`, the inputs (each held until the next row, or one number), and measured outputs
            or states, where NaN is a gap. Rows times states times parameters may be 20 million.
        parameters: The names of those to fit.
        noise: The standard deviation of each signal to fit. By default all of the plant's sensors
            that the log has are fitted, and their noise is estimated from the residuals.
        initial: The first state. By default each trial plant rests at the first inputs. Or give
            other conditions for `trim`, the state, or a function from the parameters by name (as
            CasADi symbols) to the list of states.
        signed: Parameters that may change sign. The others keep their guess's, unless that is 0.

    Raises:
        SolverError: If the search does not converge.

    Examples:
        >>> from optctl import Equations, simulate
        >>> def lag(s, p):
        ...     return Equations({"y": (p.gain * s.u - s.y) / p.tau})
        >>> true = NonlinearPlant(lag, states=["y"], inputs=["u"], parameters={"gain": 2, "tau": 3})
        >>> log = simulate(true, None, Profile.steps([0, 1], {"u": [0, 1]}, duration=10), dt=0.1)
        >>> fit = fit_parameters(true.with_parameters(gain=1, tau=1), log, ["gain", "tau"])
        >>> [round(value, 4) for value in fit.values.values()]
        [2.0, 3.0]
    """
    if not isinstance(plant, NonlinearPlant):
        raise InputError(f"expected a NonlinearPlant, but got a {type(plant).__name__}")
    names = _checked_names(plant, parameters)
    time, inputs, measured = _read_log(plant, log, noise, len(names))
    replay = Replay(plant, names, time, inputs, list(measured), initial)
    guess = np.array([plant.parameter_values[name] for name in names], dtype=float)
    is_linear = (guess == 0) | np.isin(range(len(names)), indices_of(signed, names, "parameter"))
    search = Search(replay, guess, is_linear, np.column_stack(list(measured.values())))
    if noise is None:
        search.run_and_weigh()
    else:
        search.run(np.array([as_positive(noise[s], f"the noise on {s}") for s in measured]))
    theta, (errors, correlation) = search.parameters(search.z), search.spread()
    values = dict(zip(names, theta.tolist(), strict=True))
    loose = ~(errors <= _POORLY_DETERMINED * np.abs(theta))
    traces, conditions = replay.values(theta)
    fit = ParameterFit(
        plant=plant.with_parameters(**values),
        values=values,
        standard_errors=dict(zip(names, errors.tolist(), strict=True)),
        correlation=correlation,
        undetermined=tuple(name for name, flag in zip(names, loose, strict=True) if flag),
        residual_rms=dict(zip(measured, search.misfit(traces).tolist(), strict=True)),
        time=time,
        measured=measured,
        fitted=dict(zip(measured, traces.T, strict=True)),
    )
    for doubt in _doubts(fit, search, conditions):
        warnings.warn(doubt, OptctlWarning, stacklevel=2)
    return fit


def _checked_names(plant: NonlinearPlant, parameters: str | Iterable[str]) -> tuple[str, ...]:
    names = parse_labels(parameters, "parameters")[0]
    numeric = [name for name, value in plant.parameter_values.items() if isinstance(value, Real)]
    if not indices_of(names, numeric, "numeric parameter"):
        raise InputError(f"name the parameters to fit; the plant has {', '.join(numeric)}")
    return names


def _read_log(
    plant: NonlinearPlant, log: Any, noise: Mapping[str, float] | None, unknowns: int
) -> tuple[Array, Array, dict[str, Array]]:
    """Return the times, the inputs as the plant gets them, and the measured signals."""
    if isinstance(log, Profile | Result):
        units = log.units
        columns = {**(log.columns if isinstance(log, Profile) else log.traces), "time": log.time}
    elif hasattr(log, "column"):  # a Table, whose other columns may hold anything
        columns = {s: log.column(s, allow_missing=True) for s in log if s in plant.signals}
        columns["time"], units = log.time(), {**log.units, "time": "s"}
    elif isinstance(log, Mapping):
        labels, units = parse_labels(log, "the log's columns")
        columns = dict(zip(labels, log.values(), strict=True))
    else:
        raise InputError(
            f"log is a {type(log).__name__}; give a mapping of columns, a Result, a Profile, "
            "or what optctl.read_table returns"
        )
    if not isinstance(noise, Mapping | None):
        raise InputError("noise must map each signal to fit to its standard deviation")
    indices_of(["time", *(noise or ())], list(columns), "column of the log")
    indices_of(noise or (), plant.outputs + plant.states, "output or state")
    sensed = [name for name in plant.sensors if name in columns and name not in plant.inputs]
    fitted = sensed if noise is None else list(noise)
    if not fitted:
        raise InputError(f"the log has no signal to fit; add one of {', '.join(plant.sensors)}")
    for name, own in {"time": "s", **plant.units}.items():
        if name in (*fitted, *plant.inputs, "time") and units.get(name, own) != own:
            raise InputError(f"the log has {name} in {units[name]}; convert it to {own}")
    if missing := [name for name in plant.inputs if name not in columns]:
        raise InputError(
            f"the log has no column for the input {missing[0]}; add it, as one number if it was "
            "constant"
        )
    held = Profile(columns["time"], {name: columns[name] for name in plant.inputs})
    if (entries := len(held.time) * len(plant.states) * unknowns) > MAX_ENTRIES:
        raise SizeLimitError(
            f"rows times states times parameters is {entries:,}, and the limit is "
            f"{MAX_ENTRIES:,}; thin the log, or fit a part of it"
        )
    measured = {s: as_vector(columns[s], s, len(held.time), allow_nan=True) for s in fitted}
    counts = {name: int(np.isfinite(values).sum()) for name, values in measured.items()}
    if min(counts.values()) < 2 or sum(counts.values()) <= unknowns:
        raise InputError(
            f"the log has too few readings ({counts}) for {count(unknowns, 'parameter')}; "
            "log for longer"
        )
    inputs = [np.clip(held[s], *plant.ranges.get(s, (-np.inf, np.inf))) for s in plant.inputs]
    return held.time, np.reshape(inputs, (-1, len(held.time))), measured


def _doubts(fit: ParameterFit, search: Search, conditions: Array) -> Iterable[str]:
    """Yield what the user should know before trusting the fit."""
    if fit.undetermined:
        names = list(fit.values)
        others = np.abs(fit.correlation) - np.eye(len(names))
        parts = [
            f"{name} = {fit.values[name]:.3g} +/- {fit.standard_errors[name]:.2g}"
            + f" (it trades against {names[row.argmax()]})" * bool(row.max() > 0.95)
            for name, row in zip(names, others, strict=True)
            if name in fit.undetermined
        ]
        yield (
            f"the data do not determine {', '.join(parts)}; measure more signals, excite the plant "
            "more, or fit fewer parameters"
        )
    for name, noise, floor in zip(fit.measured, search.noise, search.floor, strict=True):
        residual, rms = fit.fitted[name] - fit.measured[name], fit.residual_rms[name]
        residual = residual[np.isfinite(residual)]
        chance = 4 / np.sqrt(len(residual))
        is_slow = residual[1:] @ residual[:-1] > max(0.5, chance) * (residual @ residual)
        if rms > 10 * floor and (is_slow or rms > (1.5 + chance) * noise):
            yield (
                f"the residuals of {name} (RMS {rms:.3g}) are "
                f"{'not white' if is_slow else f'larger than its noise, {noise:.3g}'}, so the "
                "standard errors are too small; check the model, the guesses and initial="
            )
    if (outside := np.flatnonzero((conditions <= 0).any(axis=1))).size:
        yield (
            f"the fitted plant leaves its valid region at {fit.time[outside[0]]:g} s: "
            f"{fit.plant._cause(conditions[outside[0]])}; fit the log before that"
        )
