"""The extended command governor: a reference plus a sequence of moves that dies away."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_count, as_positive
from optctl._core.controller import StepInfo
from optctl._core.errors import InputError, SizeLimitError
from optctl._core.names import indices_of
from optctl.laws import (
    Integers,
    Product,
    State,
    Vector,
    copy,
    fill,
    gather,
    kernel,
    register,
    subtract,
)
from optctl.linear import LinearSystem
from optctl.sets import AdmissibleSet, given_ranges, maximal_admissible_set

from ._command import CommandGovernor
from ._command_rule import CommandRule
from ._governor import governor_ports, set_prediction
from ._governor_law import GovernorLaw

_MOST_TERMS = 12


class _ExtendedLaw(GovernorLaw):
    """Governs a plan: the final references, and then the coefficients of the sequence.

    Attributes:
        A: The sequence's decay in one sample.
        C: From the sequence's state to what it adds to the references.
        D: From the references to the limited outputs.
        limited: The references that are limited themselves.
        spent: The part of the coefficients that has died away.
        onward: The references that the plan gives now.
    """

    A: Product
    C: Product
    D: Product
    states: int
    limited: Integers
    has_plan: State[bool]
    plan: State[Vector]
    spent: State[Vector]
    sequence: State[Vector]
    onward: State[Vector]
    request: State[Vector]
    known: State[Vector]

    @kernel
    def reset(self) -> None:
        """Start with no sequence."""
        fill(self.plan, 0.0)
        fill(self.spent, 0.0)
        self.rows.reset()
        self.rule.reset()
        self.is_reached, self.has_plan = True, False

    @kernel
    def begin(self) -> None:
        """At the first sample, take the references as they are for the plan."""
        if not self.has_plan:
            copy(self.u, self.plan[: len(self.u)])
            self.has_plan = True

    @kernel
    def step(self) -> int:
        """Choose a new plan, from where the last one leads."""
        m, n, k, p = len(self.u), self.states, len(self.spent), len(self.y) - self.states
        self.begin()
        self.look_at_plan()
        copy(self.y, self.known[:n])
        copy(self.spent, self.known[n : n + k])
        gather(self.onward, self.limited, self.known[n + k + p :])
        copy(self.y[n:], self.known[n + k : n + k + p])
        subtract(self.onward, self.u, self.onward)
        self.D.add(self.onward, self.known[n + k : n + k + p])
        copy(self.r, self.request[:m])
        copy(self.spent, self.request[m:])
        status = self.govern(self.request, self.known, self.plan)
        self.follow_plan()
        return status

    @kernel
    def skip(self) -> None:
        """Go on with the plan. It is what was found safe, and a held reference is not."""
        self.begin()
        copy(self.plan, self.rows.v)
        self.rows.skip()
        self.follow_plan()

    @kernel
    def look_at_plan(self) -> None:
        """Find the sequence's state, and the references that it gives."""
        subtract(self.plan[len(self.u) :], self.spent, self.sequence)
        copy(self.plan, self.onward)
        self.C.add(self.sequence, self.onward)

    @kernel
    def follow_plan(self) -> None:
        """Write the plan's references, and let the sequence decay by a sample."""
        self.look_at_plan()
        copy(self.onward, self.u)
        fill(self.spent, 0.0)
        self.A.add(self.sequence, self.spent)
        subtract(self.plan[len(self.u) :], self.spent, self.spent)


@register("extended-command", "governor", "extended")
class ExtendedCommandGovernor(CommandGovernor):
    """`v_k = rho + C A^k a`: it chooses the final value `rho` and a decaying sequence around it.

    They minimize `(rho - r)' W (rho - r)` plus the sum of `W` on the sequence, which is made of
    Laguerre functions (see the tutorial of Kolmanovsky, Garone and Di Cairano, 2014). It can keep
    the limits from states where no constant reference can. The admissible set is built anew, for
    the loop with that sequence. While a measurement is missing, it goes on with its last plan.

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

    takes_few_rows = takes_simulation = False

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
        self._terms, self._pole = terms, pole
        shared: dict[str, Any] = {"recovery": recovery, "filter_gain": filter_gain, "spike": spike}
        super().__init__(admissible, weight, solver=solver, incremental=incremental, **shared)
        del self._settings["band"]

    def _lowered(self, gain: float, spike: Mapping[str, float]) -> GovernorLaw:
        given, terms, pole = self.admissible, self._terms, self._pole
        system, m = given.system, len(given.system.controls)
        if given.exact is not None:
            raise InputError("this governor builds its own set; give it admissible.exact")
        if as_count(terms, "terms") > _MOST_TERMS:
            raise SizeLimitError(f"terms is {terms}, and the limit is {_MOST_TERMS}; use fewer")
        pole = np.abs(system.poles()).max(initial=0) ** 2 if pole is None else pole
        if (pole := as_positive(pole, "pole", allow_zero=True)) >= 1:
            raise InputError(f"pole is {pole:g}; give one below 1, so that the sequence dies away")
        self._settings |= {"terms": terms, "pole": pole}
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
            ranges=given_ranges(given.ranges),
        )
        n, k = len(system.A), len(self._A)
        outputs = indices_of(governor_ports(given)[0].measurements[n:], system.outputs)
        named = set(rows.limited_outputs if rows.incremental else ()) - set(system.outputs)
        self._planned = law = _ExtendedLaw(rows=set_prediction(rows, gain, spike), states=n)
        law.A, law.C = Product(self._A), Product(self._C)
        law.D = Product(system.D[outputs][:, indices_of(system.controls, system.inputs)])
        law.limited = np.flatnonzero([name in named for name in system.controls])
        law.plan = law.request = np.zeros(m + k)
        law.spent = law.sequence = np.zeros(k)
        law.onward, law.known = np.zeros(m), np.zeros(n + k + len(outputs) + len(law.limited))
        return law

    def _new_rule(self, weight: Array, band: Array, solver: str) -> CommandRule:
        whole = scipy.linalg.block_diag(weight, np.kron(weight, np.eye(self._terms)))
        rule = super()._new_rule(whole, np.full(len(whole), np.inf), solver)
        rule.is_warm = rule.remembers = True  # the plan needs a memory anyway
        return rule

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
            *(A, B, C, D, system.dt),
            inputs=[*finals, *(f"term {i}" for i in range(k)), *system.disturbances],
            outputs=[*system.outputs, *(system.inputs[j] for j in shown)],
            states=[*system.states, *(f"spent {i}" for i in range(k))],
            disturbances=system.disturbances,
            x0=np.pad(system.x0, (0, k)),
            u0=np.concatenate([system.u0[controls], np.zeros(k), system.u0[others]]),
            y0=np.concatenate([system.y0, system.u0[shown]]),
        )

    def _describe(self) -> StepInfo:
        info = super()._describe()
        details = {**info.details, "final": self._planned.plan[: len(self._C)].copy()}
        return StepInfo(info.status, None, info.active, info.message, details)


def _laguerre(terms: int, pole: float) -> tuple[Array, Array]:
    """Return `A` and `C` whose outputs `C A^k` are orthonormal over all `k`."""
    powers = (-pole) ** np.arange(terms)
    row = np.concatenate([[pole], (1 - pole**2) * powers[:-1]])
    return np.triu(scipy.linalg.toeplitz(row)), np.sqrt(1 - pole**2) * powers[None]
