"""Linear model predictive control."""

from collections.abc import Iterable
from typing import Any

from numpy.typing import ArrayLike

from optctl._core.limits import Limits
from optctl.laws import register
from optctl.linear import as_discrete

from ._cost import Cost, Tuning
from ._estimator import Measured, is_state_feedback, kalman_estimator, state_estimator
from ._predictive import Predictive
from ._rows import SOFT_WEIGHT, SoftWeight, rows_of_limits


@register("mpc", "mpc")
class MPC(Predictive):
    """Minimizes the sum of `e' Q e` over steps 1..N and of `du' S du` over 0..N-1, within limits.

    `e` is the outputs' error and `du` the controls' move. Limits cover the controls at 0..N-1 and
    the outputs and states at 1..N; with feedthrough also at 0, and the last controls are held.
    Row k of a preview is k steps from now.

    `step` does not raise when the hard limits conflict or the solver fails. In the first case it
    breaks the limits on outputs as little as it can, and in the second it goes on with its last
    plan. `info` says which, and names the limits.

    Args:
        system: A discrete model. Inputs marked as disturbances are measured.
        horizon: N.
        output_weight: Q: a number, a diagonal or a matrix.
        move_weight: S, likewise.
        limits: Text, `Limit` objects or a polytope over the outputs; hard unless marked soft.
        feedback: `"output"` reads outputs, through a Kalman filter; `"state"` reads the states.
        solver: `"kernel"`, which is that of the exported C; `"daqp"`; `"osqp"`; or `"auto"`,
            which is the kernel for the condensed form, and OSQP for the sparse one.
        measured: The outputs that have a sensor; by default all. With state feedback there are none
            by default, and those named here are read after the states, to correct the outputs.
        offset: Where the constant disturbances act that remove the steady error: `"output"`,
            `"input"`, `"state"` or `"none"`. `"auto"` is `"output"` for a stable system,
            `"input"` for any other, and `"none"` with state feedback. An offset that could not
            be told from a state at rest is replaced by one of another kind.
        noise: A larger value gives a slower filter. The filter assumes that each control carries
            noise as large as a move whose penalty is 1, and each sensor `noise` times its response.
        control_horizon: The number of moves, or the lengths of blocks of steps with one move each.
        input_weight: A weight on the controls' distance from the operating point.
        weigh_feedthrough: Whether the error at step 0 counts too. Without it, what a control does
            to an output at once costs nothing, and a plan under pressure can exploit that.
        soft_weight: How many times stiffer than the cost a soft limit is: a number, or one by name.
            The cost is `soft_weight * (violation / size)^2`, where `size` is how far the signal
            moves for a change of plan that costs 1.
        terminal_weight: A weight on the last state's distance from the best steady state, or
            `"lqr"` for the cost of all later steps.
        terminal_set: Where the last state must lie: a `Polytope`, an admissible set (for any
            reference), or `"invariant"` for one that keeps a feasible problem feasible. A set of
            more than 100 rows gives way as a whole.
        form: `"condensed"`, `"sparse"` or `"auto"`, which is condensed up to five million matrix
            entries, unless the solver is OSQP.
        iterations: The most that one attempt of a solver may take.

    Examples:
        >>> from optctl import LinearSystem
        >>> tank = LinearSystem([[0.9]], [[0.1]], dt=1.0, inputs=["valve"], outputs=["level"])
        >>> mpc = MPC(tank, horizon=10, output_weight=1, move_weight=0.1, limits="valve <= 1.5")
        >>> mpc.step(reference=1.0, measurement=0.0).round(6)
        array([1.5])
        >>> mpc.info.active
        ('valve <= 1.5',)
    """

    def __init__(
        self,
        system: Any,
        *,
        horizon: int,
        output_weight: ArrayLike,
        move_weight: ArrayLike,
        limits: Limits = (),
        feedback: str = "output",
        solver: str = "auto",
        measured: Measured = None,
        offset: str = "auto",
        noise: float = 1.0,
        control_horizon: int | Iterable[int] | None = None,
        input_weight: ArrayLike = 0.0,
        weigh_feedthrough: bool = False,
        soft_weight: SoftWeight = SOFT_WEIGHT,
        terminal_weight: ArrayLike | str | None = None,
        terminal_set: Any = None,
        form: str = "auto",
        iterations: int | None = None,
    ) -> None:
        system = as_discrete(system, "MPC")
        tuning = Tuning.checked(
            system,
            horizon,
            control_horizon,
            output_weight,
            move_weight,
            input_weight,
            weigh_feedthrough,
        )
        if is_state_feedback(feedback):
            estimator = state_estimator(system, measured, tuning.sizes, offset)
        else:
            estimator = kalman_estimator(system, measured, offset, tuning.sizes, noise)
        cost = Cost(estimator.model, tuning, terminal_weight)
        rows = rows_of_limits(estimator.model, limits, soft_weight)
        super().__init__(estimator, cost, rows, terminal_set, form, solver, iterations)
