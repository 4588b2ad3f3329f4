"""Controllers in series, wired by the names of their ports."""

from collections.abc import Iterable, Mapping

import numpy as np

from optctl._core.arrays import Array
from optctl._core.controller import Controller, StepInfo
from optctl._core.errors import InputError
from optctl._core.names import with_references
from optctl.laws import LawController

from ._board import Board


class Series(LawController):
    """Controllers that run one after the other at each sample, as one controller.

    A part's reference or disturbance is the output of that name of an earlier part; failing
    that, a disturbance is the last output of a later part. A measurement is another part's state
    or output, if one has that name, and `NAME_previous` is the last value of an output or a
    disturbance. If two parts have a state of one name, measuring it twice gives both, in order.
    Everything else is a port of the whole, whose outputs are those that no later
    part takes as a reference or measurement.

    A governor that measures the output of a later linear controller gets what that controller
    would give now under its last references, as the incremental form needs.

    Args:
        stages: The parts: controllers whose sample times are multiples of the shortest.
        internal: Further outputs of parts that are not outputs of the whole.

    Attributes:
        stages: The parts.
        internal: As given.

    Examples:
        >>> from optctl import IMC, LinearSystem, ScalarGovernor, close_loop, maximal_admissible_set
        >>> plant = LinearSystem(0.9, 0.1, dt=0.1, inputs="u", outputs="y", states="y")
        >>> inner = IMC(plant, tau=0.2)
        >>> admissible = maximal_admissible_set(close_loop(plant, inner), "abs(u) <= 2")
        >>> Series(ScalarGovernor(admissible), inner).step(reference=1.0, measurement=0.0).round(6)
        array([2.])
    """

    def __init__(self, *stages: Controller, internal: Iterable[str] = ()) -> None:
        if not stages or not all(isinstance(part, Controller) for part in stages):
            raise InputError("Series takes one Controller or more, as separate arguments")
        self.stages = stages
        board = Board(stages, internal)
        self.internal, self.board_names, self._law = board.internal, board.names, board.law()
        ports, values = board.ports, self._law.board
        self.trace_names = tuple(
            f"{name}_governed" if name in ports.references else name for name in board.inner
        )
        usual = {
            name: value
            for part in stages
            for name, value in zip(
                part.ports.references + part.ports.measurements,
                getattr(part, "_nominal_inputs", ()),
                strict=False,
            )
        }
        super().__init__(
            ports,
            board.dt,
            self._law,
            output=values[self._law.u_places],
            disturbance=values[self._law.d_places],
            at_rest=[usual.get(name, 0.0) for name in ports.references + ports.measurements],
            preview=board.preview,
        )

    @property
    def state(self) -> Array:
        """The parts' states, one after the other."""
        return np.concatenate([part.state for part in self.stages])

    def steady_conditions(self, reference: Array) -> Mapping[str, float] | None:
        """Return those of a part whose references are the ones of the whole, if it has any."""
        for part in self.stages:
            if part.ports.references == self.ports.references:
                conditions = part.steady_conditions(reference)
                if conditions is not None:
                    return conditions
        return None

    def _reset(self, initial: Array) -> None:
        """Start each part by name, since one that is written in Python may ask for any signal."""
        law = self._law
        signals = {**self._signals, **dict(zip(self.ports.outputs, initial.tolist(), strict=True))}
        for controller, part in zip(self.stages, law.parts, strict=True):
            controller.start(signals)
            part.law.u[:], part.wait = controller._output, 0
            if len(part.states):
                part.law.x[:] = controller.state
            part.write(law.board)
            signals = (
                dict(zip(controller.ports.outputs, part.law.u.tolist(), strict=True)) | signals
            )
        known = with_references(signals)
        for k, place in enumerate(law.inputs):
            law.is_known[k] = self.board_names[place] in known
            law.board[place] = known.get(self.board_names[place], 0.0)
        self._link()

    def _describe(self) -> StepInfo:
        infos = tuple(part.info for part in self.stages)
        kappas = [info.kappa for info in infos if info.kappa is not None]
        return StepInfo(
            self.status,
            min(kappas, default=None),
            tuple(dict.fromkeys(name for info in infos for name in info.active)),
            "; ".join(info.message for info in infos if info.message),
            {"stages": infos},
        )
