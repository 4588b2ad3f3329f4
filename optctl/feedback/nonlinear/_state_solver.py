"""The state of a plant from as many of its signals, by Newton's method."""

from typing import Any

import casadi
import numpy as np

from optctl._core.arrays import Array
from optctl._core.errors import InfeasibleError

from ._buffered import Buffered

_CLOSE = 1e-6  # a relative step this short leaves an error near its square
_ITERATIONS = 10
_SHORTEST_STRIDE = 1e-4


class StateSolver:
    """Solves `signals(x, d) = target` for `x`, staying on the branch of a known solution.

    Each solution is followed from the one before, so a target near the last costs one or two calls.

    Args:
        signals: As many expressions as there are states.
        x: The states' symbols.
        d: The disturbances' symbols.
        known: The values of `x` and `d` to start from.
        scale: The typical size of each state.
        failure: The message for a target that no state on the branch gives.
    """

    def __init__(
        self, signals: Any, x: Any, d: Any, known: tuple[Array, Array], scale: Array, failure: str
    ) -> None:
        target = casadi.SX.sym("target", signals.numel())
        size = casadi.fmax(casadi.fabs(x), scale)
        slope = casadi.jacobian(signals, x) @ casadi.diag(size)
        # CasADi's symbolic solve does not pivot: it needs the scaling, and a check of the residual.
        weight = 1 / casadi.sqrt(casadi.sum2(slope**2))
        residual = weight * (signals - target)
        step = casadi.solve(casadi.diag(weight) @ slope, residual)
        length = casadi.sqrt(casadi.sumsqr(step) + casadi.sumsqr(residual))
        self._newton = Buffered([x, target, d], [x - size * step, length])
        given = casadi.Function("signals", [x, d], [signals])(*known).full().ravel()
        self._origin, self._failure = (known[0], given, known[1]), failure
        self.reset()

    def reset(self) -> None:
        """Forget the last solution."""
        self._last = self._origin
        self._unreachable: list[float] = []

    def solve(self, target: Array, d: Array) -> Array:
        """Return the state, or raise `InfeasibleError`."""
        x = self._iterate(self._last[0], target, d)
        # A search that fails takes milliseconds, so it is not repeated while the target rests.
        if x is None and (asked := [*target, *d]) != self._unreachable:
            x = self._follow(self._last, target, d)
            if x is None and self._last is not self._origin:
                x = self._follow(self._origin, target, d)
            if x is None:
                self._unreachable = asked
        if x is None:
            raise InfeasibleError(self._failure)
        self._last = x, target.copy(), d.copy()
        return x

    def _iterate(self, start: Array, target: Array, d: Array) -> Array | None:
        """Return the solution if Newton's method contracts toward it."""
        newton = self._newton
        (x, wanted, disturbance), (following, length) = newton.inputs, newton.outputs
        x[:], wanted[:], disturbance[:] = start, target, d
        longest = 0.5  # a longer first step could reach another branch
        for _ in range(_ITERATIONS):
            newton.run()
            if length[0] < _CLOSE:
                return following.copy()
            if not length[0] < longest:
                break
            x[:], longest = following, length[0]
        return None

    def _follow(self, start: tuple[Array, ...], target: Array, d: Array) -> Array | None:
        x, first, first_d = start
        done, stride = 0.0, 0.5
        with np.errstate(over="ignore", invalid="ignore"):
            while done < 1.0 and stride > _SHORTEST_STRIDE * max(done, _SHORTEST_STRIDE):
                t = min(1.0, done + stride)
                found = self._iterate(x, (1 - t) * first + t * target, (1 - t) * first_d + t * d)
                if found is None:
                    stride /= 3
                else:
                    x, done, stride = found, t, 2 * stride
        return x if done == 1.0 else None
