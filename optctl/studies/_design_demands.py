"""What to ask of a design file's loop where the file does not say, and for how long."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import brentq

from optctl import Limit, LinearSystem, Profile
from optctl._core.conditions import Range

_SIZES = np.geomspace(1e-12, 1e12, 4801)  # of a step, to search for the largest that can last
_SHARE_OF_RANGE = 0.9
_TIME_CONSTANTS_A_STEP = 20
_LONGEST_STEP = 2000
_SETTLED = 0.03  # of a step response's largest value
_FASTEST, _SLOWEST = 20, 1000  # samples to settle


def settling_time(loop: LinearSystem, names: Sequence[str]) -> float | None:
    """Return the seconds in which some signals settle after any step; None if that is too long."""
    n, m = loop.B.shape
    rows = np.block([[loop.C, loop.D], [np.eye(n), np.zeros((n, m))]])
    rows = rows[[name in names for name in loop.outputs + loop.states]]
    state, responses = np.zeros((n, m)), []
    with np.errstate(all="ignore"):
        for _ in range(2 * _SLOWEST):
            responses.append(rows[:, :n] @ state + rows[:, n:])
            state = loop.A @ state + loop.B
        sizes = np.abs(responses).max(axis=0)
        room = _SETTLED * sizes + 1e-9 * sizes.max(initial=0)
        is_settled = (np.abs(responses - responses[-1]) <= room).all(axis=(1, 2))
    samples = np.flatnonzero(~is_settled).max(initial=_FASTEST)
    return float(f"{samples * (loop.dt or 1.0):.2g}") if samples <= _SLOWEST else None


def ranges_at_rest(loop: LinearSystem, limits: Sequence[Limit]) -> dict[str, Range]:
    """Return how far each reference can go alone, for its steady state to keep the limits."""
    columns = limit_steps(loop, limits, 1.0).columns
    return {name: (float(values.min()), float(values.max())) for name, values in columns.items()}


def limit_steps(
    loop: LinearSystem, limits: Sequence[Limit], share: float = _SHARE_OF_RANGE
) -> Profile:
    """Return steps of each reference in turn, up and down to near the edge of what can last."""
    states = loop.replace(C=np.eye(len(loop.A)), D=None, outputs=None, y0=None).dc_gain()
    gains = np.vstack([states, loop.dc_gain(), np.eye(len(loop.inputs))])
    gains[np.abs(gains) < 1e-12 * np.abs(gains).max(axis=0)] = 0.0
    names, levels = loop.states + loop.outputs + loop.inputs, [loop.u0]
    for j, name in enumerate(loop.inputs):
        if name in loop.disturbances or not (loop.B[:, j].any() or loop.D[:, j].any()):
            continue
        reach = {
            sign: _reach(
                loop.operating_point, dict(zip(names, sign * gains[:, j], strict=True)), limits
            )
            for sign in (1, -1)
        }
        usual = max(1.0, 0.1 * abs(loop.u0[j]))
        spare = min((size for size in reach.values() if 0 < size < np.inf), default=usual)
        for sign, size in reach.items():
            change = sign * share * (size if size < np.inf else spare)
            levels.append(loop.u0 + change * np.eye(len(loop.inputs))[j])
    slowest = np.abs(loop.poles()).max(initial=0.5)
    samples = min(np.ceil(-_TIME_CONSTANTS_A_STEP / np.log(min(slowest, 0.9999))), _LONGEST_STEP)
    starts = (np.ceil(samples / 10) + samples * np.arange(len(levels))) * (loop.dt or 1.0)
    columns = dict(zip(loop.inputs, np.transpose(levels), strict=True))
    moved = {name: values for name, values in columns.items() if np.ptp(values)}
    return Profile.steps([0, *starts[:-1]], moved, duration=float(starts[-1]), name="steps")


def _reach(start: Mapping[str, float], gain: Mapping[str, float], limits: Sequence[Limit]) -> float:
    """Return the largest step whose steady state, `start + step * gain`, keeps the limits on it."""
    moved = [limit for limit in limits if any(gain[name] for name in limit.signals)]

    def slack(step: Any) -> Any:
        rest = {name: start[name] + step * gain[name] for name in gain}
        with np.errstate(all="ignore"):
            slacks = [limit.slack(rest) - limit.margin + 0 * step for limit in moved]
        return np.nan_to_num(np.min([*slacks, 1 + 0 * step], axis=0), nan=-1.0)

    kept = np.flatnonzero(slack(_SIZES) >= 0)
    if not len(kept):
        return 0.0
    if kept[-1] == len(_SIZES) - 1:
        return np.inf
    return brentq(slack, *_SIZES[kept[-1] : kept[-1] + 2], xtol=1e-30)
