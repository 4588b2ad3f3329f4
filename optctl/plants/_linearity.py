"""Whether a linear model still holds where the limits are."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product

import numpy as np
import scipy.linalg

from optctl._core.arrays import Array
from optctl._core.errors import OptctlError, OptctlWarning
from optctl._core.limits import Limit
from optctl.linear import LinearSystem

_SIZES = np.geomspace(1e-6, 1e6, 1201)  # of a move, in units of the signal's own size
_SHARES = 0.9 * 0.7 ** np.arange(8)  # of the way to the limits; the first that can last is taken
_MOST_PINS = 3
_MUCH = 0.5  # of the larger response, so a gain that doubles or halves


def warn_if_far_from_linear(
    model: LinearSystem,
    limits: Sequence[Limit],
    linearize: Callable[[Mapping[str, float]], LinearSystem],
) -> None:
    """Compare a continuous model with those at steady states near the limits.

    Limits on signals that the model lacks, such as references, are left out.
    """
    known = [limit for limit in limits if model.operating_point.keys() >= set(limit.signals)]
    named = (name for limit in known for name in limit.signals if name not in model.inputs)
    signals = list(dict.fromkeys(named))
    if not (signals and model.inputs) or not (others := list(_near(model, known, linearize))):
        return
    poles = np.abs(model.poles())
    speeds = poles[poles > 1e-9 * poles.max(initial=0)].tolist() or [1.0]
    frequencies = np.geomspace(0.11 * min(speeds), 2.9 * max(speeds), 20)
    # Each input counts by how far it moves, so that a weak coupling may change freely.
    moves = np.abs([other.u0 - model.u0 for _, other in others]).max(axis=0)
    moves = np.maximum(moves, 1e-6 * _sizes(model.u0))
    here, changes = _responses(model, signals, frequencies), []
    for place, other in others:
        there = _responses(other, signals, frequencies)
        larger = (np.maximum(np.abs(here), np.abs(there)) @ moves).max(axis=0)
        shares = (np.abs(there - here) @ moves).max(axis=0) / np.maximum(larger, 1e-300)
        changes.append((shares.max(), signals[shares.argmax()], place))
    share, signal, place = max(changes)
    if share > _MUCH:
        warnings.warn(
            f"the linear model changes much within the limits: at rest with {place}, the response "
            f"of {signal} to the inputs differs by {100 * share:.0f} % from that at the operating "
            "point. A design on it may break a limit; simulate it on the nonlinear plant, and "
            "add a margin, move the operating point, or predict with the nonlinear model",
            OptctlWarning,
            stacklevel=3,
        )


def _sizes(values: Array) -> Array:
    return np.where(np.abs(values) > 1e-9, np.abs(values), 1.0)


def _near(
    model: LinearSystem,
    limits: Sequence[Limit],
    linearize: Callable[[Mapping[str, float]], LinearSystem],
) -> Iterator[tuple[str, LinearSystem]]:
    """Yield the models at steady states near the limits, to each side of each input."""
    point = model.operating_point
    lines = _steady_lines(model)
    for name, line in lines.items():
        moved = [limit for limit in limits if any(line[signal] for signal in limit.signals)]
        for moves in (_SIZES, -_SIZES):
            kept = _keeps(moved, {key: point[key] + moves * line[key] for key in point})
            if not np.any(kept) or np.ravel(kept)[-1]:
                continue
            # Past a fold, as in a reactor that ignites, only a state can say where to rest.
            pins = [name, *(key for key in model.states if line[key] and key not in lines)]
            for move, pin in product(_SHARES * moves[kept][-1], pins[:_MOST_PINS]):
                fixed = {key: point[key] for key in lines if key != name}
                fixed[pin] = point[pin] + move * line[pin]
                try:
                    other = linearize(fixed)
                except OptctlError:
                    continue
                if _keeps(moved, other.operating_point):
                    yield f"{pin} = {fixed[pin]:.4g}", other
                    break


def _steady_lines(model: LinearSystem) -> dict[str, dict[str, float]]:
    """Return how every signal moves at rest with each input, or with a state that integrates."""
    n, sizes = len(model.A), _sizes(np.concatenate([model.x0, model.u0]))
    rates = np.hstack([model.A, model.B]) * sizes
    rests = scipy.linalg.null_space(rates / _sizes(np.abs(rates).max(axis=1, initial=0))[:, None])
    if rests.shape[1] != len(model.inputs):
        return {}
    preference = np.where(np.arange(len(sizes)) < n, 1e-6, 1.0)
    free = scipy.linalg.qr(rests.T * preference, pivoting=True)[2][: len(model.inputs)]
    lines = rests @ np.linalg.inv(rests[free])
    lines = np.where(np.abs(lines) > 1e-12, lines, 0.0) * sizes[:, None]
    lines = np.vstack([lines, np.hstack([model.C, model.D]) @ lines])
    names = model.states + model.inputs + model.outputs
    return {
        names[i]: dict(zip(names, line, strict=True)) for i, line in zip(free, lines.T, strict=True)
    }


def _keeps(limits: Sequence[Limit], signals: Mapping[str, Array | float]) -> np.ndarray:
    kept = np.ones(np.shape(next(iter(signals.values()))), dtype=bool)
    with np.errstate(all="ignore"):
        for limit in limits:
            kept &= limit.slack(signals) >= 0
    return kept


def _responses(model: LinearSystem, signals: Sequence[str], frequencies: Array) -> np.ndarray:
    """Return the response of each output or state to each input, at `[frequency, signal]`."""
    n = len(model.A)
    states = np.linalg.solve(1j * frequencies[:, None, None] * np.eye(n) - model.A, model.B[None])
    both = np.concatenate([model.C @ states + model.D, states], axis=1)
    return both[:, [(model.outputs + model.states).index(name) for name in signals]]
