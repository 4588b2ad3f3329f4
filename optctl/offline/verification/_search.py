"""The search for the worst case: an evolution strategy that breeds each limit's worst runs.

Most of a run's steps have no bearing on its worst moment, so only the last few before it are
changed. That keeps the search in a few dimensions, however long the run is.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from optctl._core.arrays import Array
from optctl.offline.sweeps import Case

from ._space import STEPS, Space
from ._tally import Tally, Tried, time_of

_GENERATION = 10  # fixed, so that the result does not depend on the number of workers
_STEP_SIZES = (0.02, 0.5)  # of a range
_ONE_VALUE, _ALL_VALUES, _DEMANDS = range(3)  # the kinds of move
_FAR = 3.0  # in `Tally.distance`


def search(
    space: Space,
    tally: Tally,
    run: Callable[[Sequence[Case]], list[Tried]],
    runs: int,
    seed: int,
) -> None:
    """Add so many runs to a tally, each a variation of one of its worst."""
    stream, limits = np.random.default_rng([seed, 4]), list(tally.worst)
    gained = np.ones(len(limits))  # a limit gets more runs while its worst margin keeps falling
    credit = np.full((len(limits), 3), 0.2)  # how often each kind of move has made things worse

    def margins() -> Any:
        return np.array([tally.worst_margin(name) for name in limits])

    for done in range(0, runs if limits else 0, _GENERATION):
        weights = (0.2 + gained) * [1.0 if tally.distance(k) < _FAR else 0.3 for k in limits]
        chosen = stream.choice(len(limits), min(_GENERATION, runs - done), p=weights / sum(weights))
        before = margins()
        children = [_child(space, tally, limits[i], credit[i], stream) for i in chosen]
        results = run([case for case, _, _ in children])
        for i, (_, parent, move), tried in zip(chosen, children, results, strict=True):
            gain = parent.margin(limits[i]) - tried.margin(limits[i])
            credit[i, move] = 0.9 * credit[i, move] + 0.1 * (gain > 1e-9 * abs(before[i]))
            tally.add(tried)
        gained = 0.7 * gained + (margins() < before - 1e-9 * np.abs(before))


def _child(
    space: Space, tally: Tally, limit: str, credit: Array, stream: np.random.Generator
) -> tuple[Case, Tried, int]:
    """Return a variation of one of a limit's worst runs, that run, and the kind of move."""
    worst = tally.worst[limit]
    parent = worst[(stream.geometric(0.5) - 1) % len(worst)]
    values, seed = dict(parent.case.values), parent.case.seed
    fresh = int(stream.integers(2**40, 2**41))  # far from the seeds of random runs
    weights = (credit + 0.03) * [bool(space.free), len(space.free) > 1, 2 * (STEPS in values)]
    if not weights.any():  # only its noise could change
        return space.random(fresh), parent, _DEMANDS
    move = int(stream.choice(len(weights), p=weights / weights.sum()))
    if move == _DEMANDS:
        moment = float(parent.figures.get(time_of(limit), math.inf))
        values[STEPS] = _steps(space, values[STEPS], moment, stream)
    else:
        low, high = np.transpose([space.vary[name] for name in space.free])
        plants = [[run.case.values[name] for name in space.free] for run in (parent, *worst)]
        shares = _plant((plants - low) / (high - low), move, stream)
        moved = (low + shares * (high - low)).clip(low, high)
        values |= dict(zip(space.free, moved.tolist(), strict=True))
    if values == parent.case.values or (space.is_noisy and stream.random() < 0.1):
        seed = fresh
    return Case(seed, values), parent, move


def _moved(share: float, stream: np.random.Generator) -> float:
    """Return a share of a range moved a little, or far, or to an end."""
    if stream.random() < 0.2:
        return float(stream.integers(2))
    size = np.exp(stream.uniform(*np.log(_STEP_SIZES)))
    return float(np.clip(share + size * stream.standard_normal(), 0, 1))


def _plant(plants: Array, move: int, stream: np.random.Generator) -> Array:
    """Return new shares for the first row. The others are those of the worst runs."""
    own = plants[0].copy()
    if move == _ONE_VALUE:
        i = stream.integers(len(own))
        own[i] = _moved(own[i], stream)
        return own
    spread = plants.std(axis=0) + _STEP_SIZES[0]
    return (own + plants.mean(axis=0)) / 2 + spread * stream.standard_normal(len(own))


def _steps(
    space: Space, steps: Mapping[str, Any], moment: float, stream: np.random.Generator
) -> dict[str, Any]:
    gaps, shares = space.parts(steps)
    last = max(int(np.searchsorted(steps["time"], moment, side="right")) - 2, 0)
    low, high = np.log(space.dwell)
    for _ in range(stream.integers(1, 4)):
        i = last - (stream.geometric(0.35) - 1) % (last + 1)
        j, choice = stream.integers(shares.shape[1]), stream.random()
        if choice < 0.35 and high > low:
            share = _moved((np.log(gaps[i]) - low) / (high - low), stream)
            gaps[i] = np.exp(low + (high - low) * share)
        elif choice < 0.45:  # the same pattern, at full size
            shares[i : last + 1, j] = shares[i : last + 1, j].round()
        elif choice < 0.55 and i < last:  # one more round of the last two steps, for a resonance
            gaps = np.insert(gaps, last + 1, gaps[[last, last]])
            shares = np.insert(shares, last + 1, shares[last - 1 : last + 1], axis=0)
        elif choice < 0.65:  # a reversal, just as the limit is nearest
            gap = moment - steps["time"][last + 1] if moment < math.inf else 0.0
            gaps = np.insert(gaps, last + 1, gap * stream.uniform(0.3, 1.2))
            shares = np.insert(shares, last + 1, 1 - shares[last].round(), axis=0)
        else:
            shares[i, j] = _moved(shares[i, j], stream)
    return space.steps(gaps, shares)
