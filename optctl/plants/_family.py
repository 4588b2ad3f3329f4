"""What plants share that differ only in the values of some parameters."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import casadi
import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array

_PROBES = 8  # points at which the equations with symbols must agree with those with numbers


class Family:
    """A plant's equations as functions of `z = (x, u)` and of a vector of known terms.

    Those terms depend on the parameters alone, so they are computed once for each plant.

    Args:
        equations: The function `(x, u) -> (dx/dt, y, valid)`, with any parameters as a third
            argument.
        accumulates: For each state, whether it stays at its start in place of coming to rest.
        others: The parameters that all plants of the family have in common.

    Attributes:
        whole: Gives the rates, the outputs and the conditions of validity.
        rate: Gives the rates alone.
    """

    def __init__(
        self, equations: casadi.Function, accumulates: Sequence[bool], others: Mapping[str, Any]
    ) -> None:
        self._accumulates, self._outputs, self._others = accumulates, equations.numel_out(1), others
        x, u, *theta = equations.sx_in()
        whole, known, terms = casadi.vertcat(*equations(x, u, *theta)), [], []
        if theta:
            whole, known, terms = casadi.extract_parametric(
                whole, *theta, {"extract_trivial": True}
            )
        arguments = [casadi.vertcat(x, u), casadi.vertcat(casadi.SX(0, 1), *known)]
        self.whole = casadi.Function("whole", arguments, [whole])
        self.rate = casadi.Function("rate", arguments, [whole[: len(accumulates), 0]])
        terms = casadi.densify(casadi.vertcat(casadi.SX(0, 1), *terms))
        self._terms = casadi.Function("terms", theta or [casadi.SX(0, 1)], [terms])

    def known(self, values: ArrayLike) -> Array:
        """Return the known terms for these values of the parameters."""
        return np.ravel(self._terms(values).full())

    def shares(self, others: Mapping[str, Any]) -> bool:
        """Return whether these are the parameters that the family has in common."""
        return others.keys() == self._others.keys() and all(
            value is others[name] or (isinstance(value, Real) and value == others[name])
            for name, value in self._others.items()
        )

    def agrees(self, values: ArrayLike, equations: casadi.Function, near: Array) -> bool:
        """Return whether these values of the parameters give those equations, near a point."""
        moves = np.random.default_rng(0).uniform(-0.05, 0.05, (len(near), _PROBES))
        z = near[:, None] + moves * np.where(near, near, 1.0)[:, None]
        expected = casadi.vertcat(*equations(*np.split(z, [len(self._accumulates)]))).full()
        found = self.whole(z, self.known(values)).full()
        return bool(np.allclose(found, expected, rtol=1e-9, atol=0.0))

    @cached_property
    def slopes(self) -> casadi.Function:
        """Gives a row for each rate and signal, of its value and slopes; then the conditions."""
        n, p, (z, known) = len(self._accumulates), self._outputs, self.whole.sx_in()
        whole = self.whole(z, known)
        rates = [z[i] if stays else whole[i] for i, stays in enumerate(self._accumulates)]
        everything = casadi.vertcat(*rates, whole[n : n + p, 0], z[n:, 0], z[:n, 0])
        table = casadi.horzcat(everything, casadi.jacobian(everything, z))
        result = casadi.vertcat(casadi.vec(table.T), whole[n + p :, 0])
        return casadi.Function("slopes", [z, known], [casadi.densify(result)])
