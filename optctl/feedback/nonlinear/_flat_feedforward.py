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
from optctl.plants import NonlinearPlant

from ._flat_map import FlatMap, InvertingController
from ._linearizing_law import RangedLaw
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
        super().__init__(form, dt, measurements, ranges, hold_at_singularity, RangedLaw())
        self._map, self._feedback = FlatMap(form), copy.deepcopy(feedback)
        if self._feedback is None:
            return
        feedback = self._feedback
        if isinstance(feedback, LinearController):  # its ranges give way to the room that is left
            feedback._remove_ranges()
        if feedback.dt is not None and not np.isclose(feedback.dt, dt):
            raise InputError(f"feedback has the sample time {feedback.dt:g} s; give it {dt:g} s")
        self._driven = np.array(indices_of(feedback.ports.outputs, plant.controls, "control"))
        indices_of(measurements, plant.signals, "plant signal (feedback measures it)")
        known = with_references(form.rest)
        indices_of(feedback.ports.references, list(known), "reference of feedback")
        self._set_points = np.array([known[name] for name in feedback.ports.references])
        x, u, d, _, signals = form._symbols()
        planned = casadi.vertcat(*(signals[name] - form.rest[name] for name in measurements))
        self._planned = function_of([x, u, d], [planned], compiles=False)

    def plan(self, moves: Moves, time: ArrayLike) -> dict[str, Array]:
        """Return every signal of the plant along a reference, unclipped, at the given times.

        Raises:
            InfeasibleError: If no state and controls give the reference at some time.
        """
        return plan(FlatMap(self.normal_form), moves, as_vector(time, "time"))[0]

    def _reset(self, initial: Array) -> None:
        self._map.solver.reset()
        if self._feedback:
            self._feedback.start(self.normal_form.rest)

    def _skip(self) -> None:
        """The feedback waits: its output is not the one that is held."""

    def _step(self, reference: Array, measurement: Array, disturbance: Array) -> Array:
        try:
            x, u = self._map(reference, disturbance)
        except InfeasibleError as error:
            return self._fall_back(error)
        if (feedback := self._feedback) is None:
            return np.minimum(np.maximum(u, self.lower), self.upper)
        planned, driven = self._planned, self._driven
        planned.argument[:] = np.concatenate([x, u, disturbance])
        planned.evaluate()
        shift = (u - self._nominal_output)[driven]
        asked = feedback.step(self._set_points, measurement - planned.result)
        u[driven] = shift + asked
        self.status, self._message = feedback.status, ""
        clipped = np.minimum(np.maximum(u, self.lower), self.upper)
        if isinstance(feedback, LinearController) and np.count_nonzero(clipped != u):
            feedback.track(asked + (clipped - u)[driven])
        return clipped

    def _describe(self) -> StepInfo:
        info = super()._describe()
        if self._feedback is None or self.status == "ok" or info.message:
            return info
        return dataclasses.replace(info, message=self._feedback.info.message)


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
