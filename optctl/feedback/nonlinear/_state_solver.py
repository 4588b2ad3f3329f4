"""The state of a plant from as many of its signals, by Newton's method."""

from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np

from optctl._core.arrays import Array
from optctl.laws import SINGLE, Block, Function, State, Vector, copy, kernel

_CLOSE, _CLOSE_SINGLE = 1e-6, 3e-4  # a relative step this short leaves an error near its square
_ITERATIONS = 10
_STRIDES = 1000
_SHORTEST_STRIDE = 1e-4


def function_of(inputs: Sequence[Any], outputs: Sequence[Any], compiles: bool = True) -> Function:
    """Return a function of some vectors one after another. Matrices come flat, by columns."""
    result = casadi.cse(casadi.vertcat(*map(casadi.vec, outputs)))
    return Function(casadi.vertcat(*inputs), result, compiles=compiles)


class StateSolver(Block):
    """Solves `signals(x, d) = target` for `x`, staying on the branch of a known solution.

    Each solution is followed from the one before, so a target near the last costs one or two calls.

    Args:
        signals: As many expressions as there are states.
        x: The states' symbols.
        d: The disturbances' symbols.
        known: The values of `x` and `d` to start from.
        scale: The typical size of each state.
        failure: The message for a target that no state on the branch gives.

    Attributes:
        origin: The known solution: its state, its target and its disturbances.
        last: Likewise the last solution.
        asked: The target and the disturbances to solve for.
        unreachable: Those for which the last search failed, if `has_failed`.
        x: The solution.
    """

    newton: Function
    origin: Vector
    last: State[Vector]
    asked: State[Vector]
    unreachable: State[Vector]
    has_failed: State[bool]
    has_moved: State[bool]
    x: State[Vector]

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
        self.newton = function_of([x, target, d], [x - size * step, length])
        given = casadi.Function("signals", [x, d], [signals])(*known).full().ravel()
        self.origin = self.last = np.concatenate([known[0], given, known[1]])
        self.x, self.failure = known[0], failure
        self.asked = self.unreachable = self.origin[len(given) :]

    @kernel
    def reset(self) -> None:
        """Forget the last solution."""
        copy(self.origin, self.last)
        self.has_failed, self.has_moved = False, False

    @kernel
    def find(self) -> int:
        """Return 1 with the state in x, or 0 if none on the branch gives what is asked."""
        n = len(self.x)
        copy(self.last, self.x)
        if not self.iterate(self.last, 1.0):
            # A search that fails takes long, so it is not repeated while the target rests.
            is_known = self.has_failed
            for i in range(len(self.asked)):
                is_known = is_known and self.asked[i] == self.unreachable[i]
            if is_known:
                return 0
            if not (self.follow(self.last) or (self.has_moved and self.follow(self.origin))):
                copy(self.asked, self.unreachable)
                self.has_failed = True
                return 0
        copy(self.x, self.last[:n])
        copy(self.asked, self.last[n:])
        self.has_moved = True
        return 1

    @kernel
    def iterate(self, start: Vector, share: float) -> bool:
        """Solve for a share of the way from a solution, if Newton's method contracts from x."""
        newton, n = self.newton, len(self.x)
        copy(self.x, newton.argument[:n])
        for i in range(len(self.asked)):
            newton.argument[n + i] = (1.0 - share) * start[n + i] + share * self.asked[i]
        longest = 0.5  # a longer first step could reach another branch
        for _ in range(_ITERATIONS):
            newton.evaluate()
            if newton.result[n] < (_CLOSE_SINGLE if SINGLE else _CLOSE):
                copy(newton.result, self.x)
                return True
            if not newton.result[n] < longest:
                break
            copy(newton.result, newton.argument[:n])
            longest = newton.result[n]
        return False

    @kernel
    def follow(self, start: Vector) -> bool:
        """Go from a solution to what is asked in strides, and return whether it was reached."""
        copy(start, self.x)
        done, stride = 0.0, 0.5
        for _ in range(_STRIDES):
            if done == 1.0 or stride <= _SHORTEST_STRIDE * max(done, _SHORTEST_STRIDE):
                break
            share = min(1.0, done + stride)
            if self.iterate(start, share):
                done = share
                stride *= 2.0
            else:
                stride /= 3.0
        return done == 1.0
