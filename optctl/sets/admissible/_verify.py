"""Proving a set invariant and admissible from its rows and the model alone.

Nothing of the construction is used: not its coordinates, its margins or its rows' labels. Each
claim `t z <= b` needs multipliers `m >= 0` with `m H = t` and `m h <= b`, which matrix products
check. Where none are found, HiGHS decides.
"""

import dataclasses

import numpy as np
import scipy  # its parts load when they are first used

from optctl._core.arrays import Array
from optctl._core.errors import VerificationError
from optctl._core.progress import progress
from optctl.solvers import Region, solve_lp

from ._prediction import MATRICES, STEADY, long_delays
from ._problem import stable_loop
from ._rows import Rows
from ._slabs import Slabs
from ._space import Space
from ._uncertain import as_models

_RADIUS = 1e7
_TOLERANCE = 1e-7


def verify(rows: Rows) -> None:
    """Raise `VerificationError` unless the set has the properties that a governor relies on."""
    exact = rows.exact or rows
    # Only the rows of the exact set are taken: they must hold for this set's loop and limits.
    parts = {name: getattr(exact, name) for name in (*MATRICES, "h", "row_steps")}
    space = Space(dataclasses.replace(rows, **parts, row_limits=None))  # type: ignore[arg-type]
    labels = _row_labels(exact)
    for model in (stable_loop(rows.system), *as_models(rows.models, rows.system)):
        T, b, names = space.limits(model)
        _prove(space, T, b, "is not admissible: it", names)
        T, b = space.one_step_later(space.H, space.h, model)
        _prove(space, T, b, "is not invariant: one step later it", labels)
    if exact is not rows:
        _prove(Space(rows), space.H, space.h, "is not inside the exact set: it", labels)


def _row_labels(rows: Rows) -> list[str]:
    labels = [f"row {i}" for i in range(len(rows.h))]
    for i in np.flatnonzero(rows.row_limits >= 0):
        step = "at rest" if rows.row_steps[i] == STEADY else f"at step {rows.row_steps[i]}"
        labels[i] += f" ({rows.row_names[i]!r:.120} {step})"
    return labels


def _prove(space: Space, T: Array, b: Array, fault: str, names: list[str]) -> None:
    """Raise unless `T z <= b` all over the set."""
    rest = space.rest()
    m, stack = len(space.h), np.vstack([space.H, T])
    slack = np.append(space.h, b) - stack @ rest
    slack[np.abs(slack) <= 1e-14 * (np.abs(stack) @ np.abs(rest))] = 0.0
    if (slack[:m] < 0).any():
        raise VerificationError("the set holds no steady state of its loop; build it anew")
    sizes = np.abs(stack).max(axis=1, initial=1e-300)
    stack /= np.where(slack > 0, slack, sizes)[:, None]
    stack = stack[:, stack.any(axis=0)]
    region = Region(stack, _RADIUS)
    G, targets = np.split(region.columns.T.copy(), [m])
    sides = 1.0 * (slack > 0)
    region.columns[:, :m] *= sides[:m]
    region.stops[0] = m
    open_claims = np.flatnonzero((slack[m:] <= 0) | ~_has_twin(targets, G[slack[:m] > 0], region))
    is_wide = long_delays(space.system) and sides[:m].all()
    slabs = Slabs(stack[:m], region.frame) if is_wide else None
    with progress("Verifying the set", len(open_claims)) as report:
        for done, i in enumerate(open_claims.tolist()):
            report(done)
            excess = np.inf
            if slabs and slack[m + i] > 0:
                if slabs.implies(stack[m + i], _TOLERANCE):
                    continue
                excess = slabs.bracket(stack[m + i], np.nan)[1] - 1
                if excess <= _allowance(slabs.ray @ slabs.columns):
                    continue
            elif slack[m + i] > 0 and _has_multipliers(targets[i], region):
                continue
            elif slack[m + i] >= 0:
                far = region.frame.limits
                worst = solve_lp(-targets[i], G, sides[:m], lower=-far, upper=far)
                excess = -worst.value - sides[m + i]
                if excess <= _allowance(G @ worst.x):
                    continue
            amount = f" by {excess:.3g} times the slack at the center" if excess < 1e4 else ""
            raise VerificationError(
                f"the set {fault} breaks {names[i]}{amount}; "
                "build it anew with maximal_admissible_set"
            )


def _allowance(heights: Array) -> float:
    """Return the excess that counts as rounding at a point, which grows far from the center."""
    return _TOLERANCE * min(1 + np.abs(heights).max(initial=0), 1e4)


def _extent(region: Region, size: float) -> Array:
    """Return how large each coordinate is taken to be, when a residual is weighed."""
    return np.where(np.isinf(region.frame.limits), size, np.minimum(region.frame.limits, size))


def _has_twin(targets: Array, G: Array, region: Region) -> np.ndarray:
    """Mark the targets that are rows of `G`: their multiplier is a single 1."""
    G = np.vstack([G, np.zeros(G.shape[1])])
    probe = np.random.default_rng(0).normal(size=G.shape[1])
    order = np.argsort(G @ probe)
    place = np.searchsorted((G @ probe)[order], targets @ probe)
    extent = _extent(region, 100 * np.sqrt(len(G)))
    near = (G[order[np.clip(place + shift, 0, len(G) - 1)]] for shift in (-1, 0))
    return np.min([np.abs(row - targets) @ extent for row in near], axis=0) <= _TOLERANCE


def _has_multipliers(target: Array, region: Region) -> bool:
    """Fit multipliers to the rows that meet at the worst point, and check them."""
    region.estimate(target)
    G = region.columns[:, : region.stops[0]].T
    heights = G @ region.ray
    active = G[heights >= 1 - 1e-8]
    if not active.size:
        return False
    try:
        multipliers = scipy.optimize.nnls(active.T, target, maxiter=100 * len(active))[0]
    except RuntimeError:  # out of iterations; a linear program decides
        return False
    extent = _extent(region, np.sqrt(len(G)) + np.abs(region.ray).max())
    excess = multipliers.sum() - 1 + np.abs(multipliers @ active - target) @ extent
    return bool((multipliers >= 0).all() and excess <= _allowance(heights))
