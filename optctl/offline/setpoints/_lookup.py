"""A set-point table as a part of a controller."""

from collections.abc import Iterable

import numpy as np

from optctl._core.controller import Ports
from optctl._core.errors import InputError
from optctl._core.names import indices_of, parse_labels, reference_name
from optctl.laws import (
    INFEASIBLE,
    OK,
    GridLookup,
    Integers,
    Law,
    LawController,
    State,
    Vector,
    kernel,
    register,
    scatter,
)

from ._table import SetpointTable


class LookupLaw(Law):
    """Looks up the set-points.

    Attributes:
        asked: Which load each reference is.
        measured: Which load each measurement is.
        loads: The point to look up.
    """

    table: GridLookup
    asked: Integers
    measured: Integers
    loads: State[Vector]

    @kernel
    def step(self) -> int:
        scatter(self.r, self.asked, self.loads)
        scatter(self.y, self.measured, self.loads)
        return OK if self.table.at(self.loads, self.u) else INFEASIBLE


@register("set-point-lookup")
class SetpointLookup(LawController):
    """A set-point table as a controller, to stand ahead of others in a `Series`.

    It reads the reference `NAME_ref` for each load, and writes `NAME_ref` for each set-point. The
    status is `"infeasible"` while it uses a cell whose loads cannot be met.

    Args:
        table: The table, over one load or several. `table.select` picks its set-points.
        measured: The loads that are measured, under their own names, and not asked for.
        outputs: Other names for the outputs, such as a plant's inputs.
        dt: The sample time in seconds; by default that of the other parts.

    Examples:
        >>> cells = {"torque": [0, 0, 10, 10], "speed": [0, 100, 0, 100], "id": [0, -2, -4, -8]}
        >>> lookup = SetpointLookup(SetpointTable(["torque", "speed"], cells), measured="speed")
        >>> lookup.ports.references, lookup.ports.outputs, lookup.step(5.0, 50.0)
        (('torque_ref',), ('id_ref',), array([-3.5]))
    """

    def __init__(
        self,
        table: SetpointTable,
        *,
        measured: str | Iterable[str] = (),
        outputs: str | Iterable[str] | None = None,
        dt: float | None = None,
    ) -> None:
        if not isinstance(table, SetpointTable):
            raise InputError(f"give a SetpointTable, such as result.table, not {table!r:.60}")
        loads = list(table.axes)
        read = list(indices_of(parse_labels(measured, "measured")[0], loads, "load"))
        asked = [i for i in range(len(loads)) if i not in read]
        written = parse_labels(outputs or map(reference_name, table.names), "outputs")[0]
        if len(written) != len(table.names):
            raise InputError(f"outputs must have one name for each of {', '.join(table.names)}")
        ports = Ports(
            tuple(reference_name(loads[i]) for i in asked), tuple(loads[i] for i in read), written
        )
        first = np.array([table[name][0] for name in loads])
        law = LookupLaw(table=table._lookup(), asked=asked, measured=read, loads=first)
        output = [table[name][0] for name in table.names]
        super().__init__(ports, dt, law, output=output, at_rest=first[asked + read])
