"""The kind `optimal`: the best inputs for a whole profile, replayed on the plant."""

import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from optctl import InfeasibleError, Limit, OptctlWarning, Profile, SolverError
from optctl.simulation import Result

from ._target import OPTIMAL, tightened

_MOST_RETRIES = 2
_RESERVE = 2.0  # a retry's further margin, as a multiple of the last replay's violation


def optimal_run(
    plant: Any,
    demands: Profile,
    track: str | Mapping[str, float],
    limits: Sequence[Limit],
    guess: Result,
    unreported: Sequence[str] = (),
    **options: Any,
) -> Result:
    """Return the replay of `optimal_control`, with the start and the sample time of `guess`.

    The optimizer works on a grid, so its replay may pass a limit slightly. The problem is then
    solved again with a margin on that limit. Whatever violation remains shows in the run's margins.

    Args:
        plant: The nominal plant.
        demands: What to follow.
        track: The signals that follow it, or a weight for each.
        limits: Those of the comparison.
        guess: A controller's run on the profile, from which the search starts.
        unreported: Further limits on the optimizer alone.
        options: Those of `optimal_control`.
    """
    from optctl.offline import optimal_control

    began, start = time.perf_counter(), [guess[name][0] for name in plant.states]
    problem = partial(optimal_control, plant, demands, track, dt=guess.dt, initial=start, **options)

    def solve(kept: Sequence[Limit], near: Result) -> Result:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the replay of the best inputs", OptctlWarning)
            best = problem(limits=[*kept, *unreported], guess=near)
        return replace(best.result, limits=tuple(limits))

    try:
        run, kept = solve(limits, guess), limits
    except (InfeasibleError, SolverError) as error:
        cause = str(error).partition(";")[0]  # its remedies are arguments of the Python function
        raise type(error)(
            f"{OPTIMAL} has no answer: {cause}; check that the start keeps the limits, relax one, "
            f"or leave {OPTIMAL} out"
        ) from error
    for _ in range(_MOST_RETRIES):
        broken = {name: one for name, one in run.margins().items() if one.violated_percent}
        if not broken:
            break
        kept = tightened(kept, {name: -_RESERVE * one.worst_margin for name, one in broken.items()})
        try:
            run = solve(kept, run)
        except (InfeasibleError, SolverError):
            break
    return replace(run, wall_time=time.perf_counter() - began)
