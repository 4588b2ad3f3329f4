"""From a controller that solves a QP to its explicit law."""

from collections.abc import Mapping
from typing import Any

from optctl._core.arrays import as_count
from optctl._core.errors import InputError, SizeLimitError
from optctl.governors import CommandGovernor
from optctl.mpc import Predictive

from ._governor import explicit_governor
from ._mpc import explicit_mpc
from ._regions import MOST_REGIONS, TooManyRegions


def make_explicit(
    controller: Any, ranges: Mapping[str, tuple[float, float]], *, max_regions: int = MOST_REGIONS
) -> Any:
    """Return the same controller as a piecewise affine law, which solves no QP while it runs.

    The QP is solved once for all signals within the ranges (Bemporad, Morari, Dua and
    Pistikopoulos, 2002). A step then finds its region in a search tree. The result has the ports
    of the original and what `Explicit` lists, takes no preview, and saves and exports as C.

    Beyond the ranges the status is `"outside"`, and the move is that at their edge. An MPC still
    keeps its controls' own ranges and rates, and a governor still makes no row of its set worse.

    Args:
        controller: An `MPC`, a `DMC`, or a `CommandGovernor` on a set, without `band` or `yields`.
            A governor's `recovery` is not carried over: it mends all that it can at once.
        ranges: `(lowest, highest)` by the name of a port. A reference or a disturbance that is left
            out stays at the operating point. A control gets its hard limits. Any other control or
            measurement gets twice the range that it covers in a simulation under steps of the
            references and disturbances, and at least its limits with 10 % to spare.
        max_regions: The most regions that the law may have.

    Raises:
        SizeLimitError: If it would have more, or would depend on more than 24 signals.
        SolverError: If the law differs from the QP at one of 1,000 random points.

    Examples:
        >>> from optctl import MPC, LinearSystem
        >>> tank = LinearSystem([[0.9]], [[0.1]], dt=1.0, inputs=["valve"], outputs=["level"])
        >>> mpc = MPC(tank, horizon=5, output_weight=1, move_weight=0.1, limits="abs(valve) <= 1.5")
        >>> explicit = make_explicit(mpc, {"level_ref": (-1, 1), "level": (-2, 2)})
        >>> explicit.step(0.2, 0.0).round(6), mpc.step(0.2, 0.0).round(6)
        (array([0.43471]), array([0.43471]))
    """
    most = as_count(max_regions, "max_regions")
    if isinstance(controller, Predictive):
        build: Any = explicit_mpc
        remedy = "plan fewer moves with control_horizon, shorten the horizon, drop some limits"
    elif type(controller) is CommandGovernor:
        build, remedy = explicit_governor, "use a set with fewer rows (with_few_rows)"
    else:
        raise InputError(
            f"{type(controller).__name__} has no explicit form; give an MPC or a CommandGovernor. "
            "Of a Series, make that part explicit, and build the Series again"
        )
    try:
        return build(controller, ranges, most)
    except TooManyRegions as error:
        raise SizeLimitError(
            f"the explicit law is too large for the limit of {most:,} regions: {error}. To shrink "
            f"it, {remedy}, narrow the ranges, or use a model with fewer states. Or export the "
            "controller as it is, with its QP solver"
        ) from None
