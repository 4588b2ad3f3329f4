"""Steady states by continuation: Newton's method along a path from a known point."""

from collections.abc import Callable, Sequence

import numpy as np

from optctl._core.arrays import Array
from optctl.laws import Function

_TOLERANCE = 1e-11
_SHORTEST_STRIDE = 1e-5
_ITERATIONS = 12


class Trimmer:
    """Solves `residual(z) = (1 - t) residual(start)` as `t` goes from 0 to 1, for `z = (x, u)`.

    Args:
        slopes: A family's function of that name, for one plant.
        outputs: The number of outputs.
        accumulates: For each state, whether it stays at its start in place of coming to rest.
        scale: The typical size of each entry of `z`.
        cause: From the values of the conditions of validity to what has gone wrong.
    """

    def __init__(
        self,
        slopes: Function,
        outputs: int,
        accumulates: Sequence[bool],
        scale: Array,
        cause: Callable[[Array], str],
    ) -> None:
        self._function, self._accumulates = slopes, accumulates
        self._scale, self._cause = scale, cause
        self._shape = len(accumulates) + outputs + len(scale), 1 + len(scale)

    def _at(self, z: Array) -> tuple[Array, Array]:
        """Return a row for each signal, of its value and its slopes; and the valid region."""
        function, size = self._function, self._shape[0] * self._shape[1]
        function.argument[:] = z
        function.evaluate()
        return function.result[:size].reshape(self._shape), function.result[size:]

    def solve(self, fixed: Sequence[int], values: Array, start: Array) -> tuple[Array | None, str]:
        """Return `z` at rest with some entries of `(y, u, x)` fixed; else None and any cause."""
        n = len(self._accumulates)
        rows = [*range(n), *(n + place for place in fixed)]
        held = np.where(self._accumulates, start[:n], 0.0)
        settled = np.concatenate([held, self._at(start)[0][rows[n:], 0]])
        # Coming to rest first keeps the rest of the path among steady states.
        found, _ = self._follow(start, rows, settled)
        return self._follow(start if found is None else found, rows, np.concatenate([held, values]))

    def _follow(self, z: Array, rows: list[int], goal: Array) -> tuple[Array | None, str]:
        """Move the rows from their values at `z` to the goal; on failure, None and any cause."""
        first = self._at(z)[0][rows, 0]
        done, stride, cause = 0.0, 1.0, ""
        while done < 1.0:
            t = min(1.0, done + stride)
            found, why = self._newton(z, rows, first + t * (goal - first))
            cause = why or cause
            if found is not None:
                z, done, stride = found, t, 2 * stride
            elif (stride := stride / 3) < _SHORTEST_STRIDE:
                return None, cause
        return z, ""

    def _newton(self, z: Array, rows: list[int], goal: Array) -> tuple[Array | None, str]:
        """Return the solution if Newton's method contracts toward it, else None and any cause."""
        longest = 0.5  # a longer first step could reach another branch
        for _ in range(_ITERATIONS):
            table, valid = self._at(z)
            table = table.take(rows, axis=0)
            if not (np.isfinite(table).all() and (valid > 0).all()):
                return None, self._cause(valid)
            size = np.maximum(self._scale, np.abs(z))
            J = table[:, 1:] * size
            weight = np.abs(J).max(axis=1)
            weight[weight == 0] = 1.0
            residual = (table[:, 0] - goal) / weight
            if np.abs(residual).max() < _TOLERANCE:
                return z, ""
            step = np.linalg.lstsq(J / weight[:, None], residual, rcond=1e-13)[0]
            length = np.abs(step).max()
            if length > longest:
                break
            z, longest = z - step * size, max(0.9 * length, 1e-6)
        return None, ""
