"""The extended command governor: a reference plus a sequence of moves that dies away."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_count, as_positive, as_weight
from optctl._core.controller import Controller, StepInfo
from optctl._core.errors import InputError, SizeLimitError
from optctl._core.names import indices_of
from optctl.linear import LinearSystem
from optctl.sets import DERIVED, AdmissibleSet, maximal_admissible_set

from ._command import CommandGovernor
from ._governor import checked_set, governor_ports

_MOST_TERMS = 12


class ExtendedCommandGovernor(Controller):
    """`v_k = rho + C A^k a`: it chooses the final value `rho` and a decaying sequence around it.

    They minimize `(rho - r)' W (rho - r)` plus the sum of `W` on the sequence, which is made of
    Laguerre functions (see the tutorial of Kolmanovsky, Garone and Di Cairano, 2014). It can keep
    the limits from states where no constant reference can. The admissible set is built anew, for
    the loop with that sequence.

    Args:
        admissible: The loop's admissible set. See `CommandGovernor` for the other arguments.
        weight: `W`: a number, a diagonal or a matrix.
        terms: The number of Laguerre functions for each reference.
        pole: Their rate of decay in a sample, from 0 (a plain list of moves) to below 1; by
            default the square of the size of the loop's slowest pole.

    Examples:
        >>> from optctl import maximal_admissible_set
        >>> loop = LinearSystem([[1, 0.1], [-0.0917, 0.83179]], [0, 0.0917], dt=0.1)
        >>> admissible = maximal_admissible_set(loop, ["abs(x1) <= 1", "abs(x2) <= 0.1"])
        >>> governor = ExtendedCommandGovernor(admissible)
        >>> v = governor.step(0.9, [0.0, 0.0])
        >>> governor.info.status, governor.info.active
        ('ok', ('abs(x2) <= 0.1',))
    """

    def __init__(
        self,
        admissible: AdmissibleSet,
        weight: ArrayLike = 1.0,
        *,
        terms: int = 2,
        pole: float | None = None,
        solver: str = "auto",
        incremental: bool = False,
        recovery: float = 0.0,
        filter_gain: float = 1.0,
        spike: Mapping[str, float] | None = None,
    ) -> None:
        self.admissible = given = checked_set(admissible, incremental)
        system, m = given.system, len(given.system.controls)
        if given.exact is not None:
            raise InputError("this governor builds its own set; give it admissible.exact")
        if as_count(terms, "terms") > _MOST_TERMS:
            raise SizeLimitError(f"terms is {terms}, and the limit is {_MOST_TERMS}; use fewer")
        pole = float(np.abs(system.poles()).max(initial=0) ** 2 if pole is None else pole)
        if as_positive(pole, "pole", allow_zero=True) >= 1:
            raise InputError(f"pole is {pole:g}; give one below 1, so that the sequence dies away")
        W = as_weight(weight, "weight", m, definite=True)
        one_A, one_C = _laguerre(terms, pole)
        self._A, self._C = np.kron(np.eye(m), one_A), np.kron(np.eye(m), one_C)
        if given.disturbance is not None and not system.disturbances:
            raise InputError("mark the disturbance as an input of the loop, and bound that input")
        rows = maximal_admissible_set(
            self._extended(system),
            given.limits,
            epsilon=given.epsilon,
            disturbance=given.disturbance,
            incremental=given.incremental,
            models=[self._extended(model) for model in given.models],
            ranges=[limit for limit in given.ranges if not limit.name.startswith(DERIVED)],
        )
        shared: dict[str, Any] = {
            "solver": solver, "recovery": recovery, "filter_gain": filter_gain,
            "spike": dict(spike or {}),
        }  # fmt: skip
        self._inner = CommandGovernor(
            rows, scipy.linalg.block_diag(W, np.kron(W, np.eye(terms))), **shared
        )
        self.settings = {"weight": W.tolist(), "terms": terms, "pole": pole, **shared}
        ports, nominal = governor_ports(given)
        super().__init__(ports, system.dt, output=nominal[:m], disturbance=nominal[m:])
        limited = indices_of(ports.measurements[len(system.A) :], system.outputs)
        self._feedthrough = system.D[limited][:, indices_of(system.controls, system.inputs)]
        named = rows.limited_outputs if rows.incremental else ()
        self._limited_inputs = [
            j
            for j, name in enumerate(system.controls)
            if name in named and name not in system.outputs
        ]

    def _extended(self, system: LinearSystem) -> LinearSystem:
        """Return the loop under `v = rho + C (a - z)`, `z+ = a + A (z - a)`, with `rho`, `a` held.

        So the sequence's state is `a - z`, and a new choice of it is a move of the input `a`.
        """
        controls = indices_of(system.controls, system.inputs)
        others = indices_of(system.disturbances, system.inputs)
        (n, inputs), (m, k) = system.B.shape, self._C.shape
        z, rho, a, d = np.split(np.eye(2 * k + inputs), [k, k + m, 2 * k + m])
        u = np.empty((inputs, len(z.T)))
        u[controls], u[others] = rho + self._C @ (a - z), d
        shown = [j for j in controls if system.inputs[j] not in system.outputs]
        update = np.block([[system.A, system.B @ u], [np.zeros((k, n)), a + self._A @ (z - a)]])
        output = np.block([[system.C, system.D @ u], [np.zeros((len(shown), n)), u[shown]]])
        (A, B), (C, D) = np.hsplit(update, [n + k]), np.hsplit(output, [n + k])
        finals = [f"final {name}" for name in system.controls]
        return LinearSystem(
            A, B, C, D, system.dt,
            inputs=[*finals, *(f"term {i}" for i in range(k)), *system.disturbances],
            outputs=[*system.outputs, *(system.inputs[j] for j in shown)],
            states=[*system.states, *(f"spent {i}" for i in range(k))],
            disturbances=system.disturbances,
            x0=np.pad(system.x0, (0, k)),
            u0=np.concatenate([system.u0[controls], np.zeros(k), system.u0[others]]),
            y0=np.concatenate([system.y0, system.u0[shown]]),
        )  # fmt: skip

    def _reset(self, initial: Array) -> None:
        self._spent = np.zeros(len(self._A))
        self._plan = np.concatenate([initial, self._spent])
        self._inner.reset(self._plan)

    def _step(self, reference: Array, measurement: Array, disturbance: Array) -> Array:
        m, n, z = len(reference), len(self.admissible.system.A), self._spent
        onward = self._plan[:m] + self._C @ (self._plan[m:] - z)  # what the last plan gives now
        y = measurement[n:] + self._feedthrough @ (onward - self._output)
        known = np.concatenate([measurement[:n], z, y, onward[self._limited_inputs]])
        self._plan = self._inner.step(np.concatenate([reference, z]), known, disturbance)
        self.status = self._inner.status
        return self._follow_plan()

    def _follow_plan(self) -> Array:
        m = len(self._C)
        sequence = self._plan[m:] - self._spent
        self._spent = self._plan[m:] - self._A @ sequence
        return self._plan[:m] + self._C @ sequence

    def _skip(self) -> None:
        """Hold the output, which ends the plan; the next one starts from this output."""
        self._reset(self._output)

    def _describe(self) -> StepInfo:
        info, m = self._inner.info, len(self._C)
        details = {**info.details, "final": self._plan[:m].copy()}
        return StepInfo(info.status, None, info.active, info.message, details)


def _laguerre(terms: int, pole: float) -> tuple[Array, Array]:
    """Return `A` and `C` whose outputs `C A^k` are orthonormal over all `k`."""
    powers = (-pole) ** np.arange(terms)
    row = np.concatenate([[pole], (1 - pole**2) * powers[:-1]])
    return np.triu(scipy.linalg.toeplitz(row)), np.sqrt(1 - pole**2) * powers[None]
