"""Feedforward from flat outputs, alone or with feedback on what is left."""

import copy
import dataclasses
from collections.abc import Iterable, Mapping

import casadi
import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, as_vector
from optctl._core.controller import Controller, StepInfo
from optctl._core.errors import InfeasibleError, InputError
from optctl._core.names import indices_of, with_references
from optctl.feedback.linear import LinearController, Ranges
from optctl.laws import law_of
from optctl.plants import NonlinearPlant

from ._feedforward_law import Correction, FeedforwardLaw
from ._flat_map import FlatMap, InvertingController
from ._moves import Moves
from ._normal_form import NormalForm
from ._state_solver import function_of


class FlatFeedforward(InvertingController):
    """`u = u_ff(r, r', r'', ...)`: the controls under which the model follows a reference exactly.

    The outputs must be flat: their relative degrees add up to the number of states, so that the
    reference and its derivatives fix the state. References are as for `ExactLinearization`.

    Args:
        plant: A plant that is affine in its controls.
        dt: The sample time.
        feedback: A controller for the operating point, such as a `PID`, with the same sample time.
            A copy of it sees each sensor's departure from the plan, and its correction is added. A
            linear one gets the room that `u_ff` leaves as its range, so that it does not wind up.
            Its status is passed on.
        outputs: One for each control; by default the plant's.
        at: The operating point: a steady state, or conditions for `trim`.
        ranges: `(lowest, highest)` by the name of a control, in place of the plant's.
        hold_at_singularity: Whether to hold the output at a reference that has no controls, with
            the status `"fallback"`. By default `step` raises `InfeasibleError`.

    Examples:
        >>> from optctl.plants import GasConditioning
        >>> feedforward = FlatFeedforward(GasConditioning(), 0.01)
        >>> moves = Moves({"T": 60, "p": 2, "phi": 50, "W": 30}, [(0, 0.7, {"p": 0.5})])
        >>> round(feedforward.plan(moves, np.linspace(0, 0.7, 401))["T_G_cmd"].max())
        402
    """

    def __init__(
        self,
        plant: NonlinearPlant,
        dt: float,
        *,
        feedback: Controller | None = None,
        outputs: str | Iterable[str] | None = None,
        at: Mapping[str, float] | None = None,
        ranges: Ranges = None,
        hold_at_singularity: bool = False,
    ) -> None:
        if not isinstance(feedback, Controller | None):
            raise InputError(f"feedback must be a Controller, but is a {type(feedback).__name__}")
        form = NormalForm(plant, outputs, at=at)
        measurements = feedback.ports.measurements if feedback else ()
        self._law = law = FeedforwardLaw()
        super().__init__(form, dt, measurements, ranges, hold_at_singularity, law)
        law.flat, self._feedback = FlatMap(form, compiles=True), copy.deepcopy(feedback)
        law.feedback = _correction(form, self._feedback, dt) if self._feedback else None

    def plan(self, moves: Moves, time: ArrayLike) -> dict[str, Array]:
        """Return every signal of the plant along a reference, unclipped, at the given times.

        Raises:
            InfeasibleError: If no state and controls give the reference at some time.
        """
        return plan(FlatMap(self.normal_form), moves, as_vector(time, "time"))[0]

    def _reset(self, initial: Array) -> None:
        super()._reset(initial)
        if self._feedback:
            self._feedback.start(self.normal_form.rest)

    def _trouble(self) -> str:
        return self._law.flat.cause()

    def _describe(self) -> StepInfo:
        info = super()._describe()
        if self._feedback is None or self.status == "ok" or info.message:
            return info
        return dataclasses.replace(info, message=self._feedback.info.message)


def _correction(form: NormalForm, feedback: Controller, dt: float) -> Correction:
    plant, ports, known = form.plant, feedback.ports, with_references(form.rest)
    if feedback.dt is not None and not np.isclose(feedback.dt, dt):
        raise InputError(f"feedback has the sample time {feedback.dt:g} s; give it {dt:g} s")
    driven = indices_of(ports.outputs, plant.controls, "control")
    indices_of(ports.measurements, plant.signals, "plant signal (feedback measures it)")
    indices_of(ports.references, list(known), "reference of feedback")
    x, u, d, _, signals = form._symbols()
    planned = casadi.vertcat(*(signals[name] - known[name] for name in ports.measurements))
    nominal = feedback._nominal_disturbance
    correction = Correction(
        law=law_of(feedback),
        planned=function_of([x, u, d], [planned]),
        driven=driven,
        r0=[known[name] for name in ports.references],
        y0=[known[name] for name in ports.measurements],
        d0=list(map(known.get, ports.disturbances, nominal)),
        u0=[known[name] for name in ports.outputs],
        nominal=nominal,
    )
    if isinstance(feedback, LinearController):  # its ranges give way to the room that is left
        feedback._remove_ranges()
        correction.linear = feedback._law
    return correction


def plan(flat: FlatMap, moves: Moves, time: Array) -> tuple[dict[str, Array], Array]:
    """Return the plant's signals along a reference, and its conditions of validity, a row each."""
    form, plant, entries = flat.form, flat.form.plant, flat.layout.entries
    if not isinstance(moves, Moves) or not len(time):
        raise InputError("a plan takes Moves and one time or more")
    indices_of(form.outputs, list(moves.start), "output of the moves (the plan needs it)")
    by_order = [moves.at(time, order) for order in range(entries[-1][1] + 1)]
    references = np.column_stack([by_order[order][name] for name, order in entries])
    rows = np.empty((len(time), len(plant.states + plant.controls)))
    flat.solver.reset()
    for row, reference, now in zip(rows, references, time, strict=True):
        try:
            row[: len(plant.states)], row[len(plant.states) :] = flat(reference, form._d0)
        except InfeasibleError as error:
            raise InfeasibleError(f"at {now:.4g} s, {error}") from None
    signals = dict(zip(plant.states + plant.controls, rows.T, strict=True))
    signals |= {name: np.full(len(time), form.rest[name]) for name in plant.disturbances}
    x, u = (np.array([signals[name] for name in names]) for names in (plant.states, plant.inputs))
    _, y, valid = plant.function()(x, u)
    signals |= dict(zip(plant.outputs, y.full(), strict=True))
    return signals, valid.full().reshape(-1, len(time))
