"""Shrinking a bad run to the fewest steps that are still bad."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from optctl.offline.sweeps import Case

from ._space import STEPS
from ._tally import Tried, time_of

_MOST_RUNS = 300
_AT_ONCE = 4


def shrink(
    worst: Tried,
    cause: str,
    is_bad: Callable[[Tried], bool],
    run: Callable[[Sequence[Case]], list[Tried]],
) -> Tried:
    """Return a run that is bad too, and from which no single step can be left out.

    `cause` is the limit that it breaks, or its fault. The work ends after 300 runs at most.
    """
    left = _MOST_RUNS
    while STEPS in worst.case.values:
        moment = worst.figures.get(time_of(cause))
        simpler = [
            Case(worst.case.seed, {**worst.case.values, STEPS: steps})
            for steps in _simpler(worst.case.values[STEPS], moment)
        ]
        for first in range(0, min(len(simpler), left), _AT_ONCE):
            left -= _AT_ONCE
            if bad := list(filter(is_bad, run(simpler[first : first + _AT_ONCE]))):
                worst = bad[0] if moment is None else min(bad, key=lambda one: one.margin(cause))
                break
        else:
            break
    return worst


def _simpler(steps: Mapping[str, Any], moment: Any) -> Iterator[dict[str, Any]]:
    """Yield steps with some left out: those after the worst moment, then ever shorter stretches."""
    time, end, count = steps["time"], steps["duration"], len(steps["time"])
    if moment is not None and steps["return"]:
        values = {name: [*levels, levels[0]] for name, levels in steps["values"].items()}
        yield {
            "time": [*time, end],
            "values": values,
            "duration": end + steps["return"],
            "return": 0,
        }
        return
    if moment is not None and (later := sum(at > moment for at in time)):
        cut = max(time[count - later], float(f"{1.2 * moment:.3g}"))
        yield _without(steps, count - later, count, 0.0) | {"duration": min(end, cut)}
    size = count - 1
    while size > 0:
        for first in range(1, count - size + 1, size):
            if first + size < count:  # the rest comes earlier
                yield _without(steps, first, first + size, time[first + size] - time[first])
            yield _without(steps, first, first + size, 0.0)
        size //= 2
    for name, levels in steps["values"].items():
        if len(steps["values"]) > 1 and len(set(levels)) > 1:
            yield {**steps, "values": {**steps["values"], name: levels[:1] * count}}


def _without(steps: Mapping[str, Any], first: int, stop: int, earlier: float) -> dict[str, Any]:
    def moved(time: float) -> float:
        return float(f"{time - earlier:.12g}")

    return {
        **steps,
        "time": [*steps["time"][:first], *map(moved, steps["time"][stop:])],
        "values": {name: v[:first] + v[stop:] for name, v in steps["values"].items()},
        "duration": moved(steps["duration"]),
    }
