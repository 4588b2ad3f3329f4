"""The scalar governor on a nonlinear prediction, in one call."""

from optctl._core.arrays import as_count
from optctl._core.errors import InputError
from optctl._core.limits import Limits
from optctl.feedback import LinearController
from optctl.governors import ScalarGovernor
from optctl.laws import register
from optctl.plants import NonlinearPlant

from ._prediction import NonlinearPrediction


@register("nonlinear-governor")
class NonlinearGovernor(ScalarGovernor):
    """`ScalarGovernor(NonlinearPrediction(plant, limits, ...))`, on the plant's true state.

    The measurement is the plant's state, then the controller's: `Series(governor, controller)`
    supplies the latter.

    Args:
        plant: A stable plant whose controls are the references, or one that `controller` closes.
            See `NonlinearPrediction` for the other arguments.
        bisections: Has no effect, and is accepted only so that older programs keep working. The
            governor does not bisect: it finds `kappa` from the slopes of its simulations.

    Examples:
        >>> import numpy as np
        >>> from optctl import Equations
        >>> def pendulum(s, p):
        ...     return Equations({"angle": s.speed, "speed": s.torque - np.sin(s.angle) - s.speed})
        >>> plant = NonlinearPlant(pendulum, states=["angle", "speed"], inputs=["torque"])
        >>> governor = NonlinearGovernor(plant, "speed**2 <= 0.04", dt=0.1)
        >>> governor.step(0.8, [0.0, 0.0]).round(2)
        array([0.36])
    """

    def __init__(
        self,
        plant: NonlinearPlant,
        limits: Limits,
        *,
        controller: LinearController | None = None,
        dt: float | None = None,
        horizon: int | None = None,
        bisections: int = 10,
        epsilon: float = 0.01,
    ) -> None:
        if not isinstance(plant, NonlinearPlant):
            raise InputError("NonlinearGovernor needs a NonlinearPlant; else use ScalarGovernor")
        as_count(bisections, "bisections")
        prediction = NonlinearPrediction(
            plant, limits, controller=controller, dt=dt, horizon=horizon, epsilon=epsilon
        )
        super().__init__(prediction)
        self.limits = prediction.limits
