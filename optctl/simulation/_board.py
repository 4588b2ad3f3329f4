"""Wiring the parts of a `Series` by the names of their ports."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from optctl._core.arrays import as_multiple
from optctl._core.controller import Controller, Ports
from optctl._core.errors import InputError
from optctl._core.names import indices_of, with_references
from optctl.laws import LawController, law_of

from ._series_law import Foresight, Part, Reading, SeriesLaw


@dataclass(eq=False)
class _Wired:
    """A controller, and the places on the board that it writes and reads."""

    controller: Controller
    outputs: dict[str, int]
    states: dict[str, int]
    references: list[int] = field(default_factory=list)
    measurements: list[int] = field(default_factory=list)
    disturbances: list[int] = field(default_factory=list)
    is_read: bool = False
    foreseen: list[tuple[int, "_Wired", int]] = field(default_factory=list)


class Board:
    """Gives each signal of a `Series` a place, as its docstring describes.

    Attributes:
        names: The signal at each place.
        inner: The places of the outputs that stay inside, by name.
    """

    def __init__(self, controllers: Sequence[Controller], internal: Iterable[str]) -> None:
        self.names: list[str] = []
        self.dt = min((one.dt for one in controllers if one.dt), default=None)
        self.preview = max(one.preview * self._every(one) for one in controllers)
        self._parts = [
            _Wired(one, self._add(one.ports.outputs), self._add(one.ports.states))
            for one in controllers
        ]
        self._external: dict[str, dict[str, int]] = {"r": {}, "y": {}, "d": {}}
        self._consumed: set[int] = set()
        self._lasts: dict[int, int] = {}  # from a place to the one that holds its last value
        for position in range(len(controllers)):
            self._wire(position)
        written = [place for part in self._parts for place in part.outputs.values()]
        hidden = indices_of(internal, [self.names[place] for place in written], "part's output")
        self.internal = tuple(self.names[written[i]] for i in hidden)
        self._consumed.update(written[i] for i in hidden)
        self._outputs = {self.names[at]: at for at in written if at not in self._consumed}
        self.inner = {self.names[at]: at for at in written if at in self._consumed}
        r, y, d = map(tuple, self._external.values())
        states = tuple(name for one in controllers for name in one.ports.states)
        self.ports = Ports(r, y, tuple(self._outputs), d, states)

    def law(self) -> SeriesLaw:
        """Return the law, with the parts' nominal outputs and disturbances on its board."""
        r, y, d = self._external.values()
        known, parts = y | d | self._outputs, []
        for wired in self._parts:
            parts.append(self._part(wired, with_references(known)))
            known = wired.outputs | known
        board, at_rest = np.zeros(len(self.names)), with_references(known)
        for wired in self._parts:
            board[wired.disturbances] = wired.controller._nominal_disturbance
            board[list(wired.outputs.values())] = wired.controller._nominal_output
        return SeriesLaw(
            parts=parts,
            board=board,
            r_places=list(r.values()),
            y_places=list(y.values()),
            d_places=list(d.values()),
            u_places=list(self._outputs.values()),
            trace_places=list(self.inner.values()),
            last_places=list(self._lasts.values()),
            last_sources=list(self._lasts),
            inputs=[*r.values(), *d.values()],
            at_rest=[at_rest.get(name, -1) for name in (*r, *d)],
            is_known=np.zeros(len(r) + len(d)),
        )

    def _every(self, controller: Controller) -> int:
        if not (controller.dt and self.dt):
            return 1
        return as_multiple(controller.dt, self.dt, "a part's sample time")

    def _add(self, names: tuple[str, ...]) -> dict[str, int]:
        self.names += names
        return {name: len(self.names) - len(names) + i for i, name in enumerate(names)}

    def _last(self, place: int) -> int:
        if place not in self._lasts:
            self._lasts[place] = len(self.names)
            self.names.append(f"{self.names[place]}_previous")
        return self._lasts[place]

    def _find(self, name: str, kind: str, internal: Mapping[str, int]) -> int:
        if name not in internal and name not in self._external[kind]:
            self._external[kind] |= self._add((name,))
        return internal[name] if name in internal else self._external[kind][name]

    def _wire(self, position: int) -> None:
        earlier, (part, *later) = self._parts[:position], self._parts[position:]
        ports, own = part.controller.ports, part.outputs
        before = {name: at for other in earlier for name, at in other.outputs.items()}
        after = {name: at for other in later for name, at in other.outputs.items()}
        taken = [before[name] for name in ports.references + ports.measurements if name in before]
        if earlier and not (taken or set(ports.disturbances) & set(before)):
            _check_connected(earlier[-1].controller, [part, *later])
        self._consumed.update(taken)
        part.references = [self._find(name, "r", before) for name in ports.references]
        part.disturbances = [self._find(n, "d", own | after | before) for n in ports.disturbances]
        sources: dict[str, int] = {}
        for other in (*earlier, *later):
            other.is_read |= any(name in other.states for name in ports.measurements)
            sources |= other.states
        for other in later:
            for row, name in enumerate(other.outputs):
                if name not in ports.measurements or name in sources | before:
                    continue
                sources[name] = after[name]
                if hasattr(other.controller, "as_system"):
                    sources |= self._add((name,))
                    part.foreseen.append((sources[name], other, row))
                    other.is_read = True
        disturbances = {name for one in self._parts for name in one.controller.ports.disturbances}
        for name in ports.measurements:
            now = name.removesuffix("_previous")
            if (
                now != name
                and now in {*before, *own, *after, *disturbances}
                and name not in sources
            ):
                sources[name] = self._last(self._find(now, "d", before | own | after))
        part.measurements = [self._find(name, "y", sources | before) for name in ports.measurements]
        # An estimator and a controller may each have a state of one name. Both are read, in order.
        for name in set(ports.measurements):
            asked = [k for k, one in enumerate(ports.measurements) if one == name]
            owners = [other.states[name] for other in (*earlier, *later) if name in other.states]
            if len(asked) == len(owners) > 1:
                for k, place in zip(asked, owners, strict=True):
                    part.measurements[k] = place

    def _part(self, wired: _Wired, known: Mapping[str, int]) -> Part:
        one, (r, _, d) = wired.controller, self._external.values()
        ports, every, m = one.ports, self._every(one), len(wired.references)
        usual = np.zeros(m + len(wired.measurements))
        usual = one._nominal_inputs if isinstance(one, LawController) else usual
        acting = list(map(self._last, wired.disturbances)) if one.looks_back else wired.disturbances

        def reading(places: list[int], names: Any, nominal: Any, foreseen: Any = ()) -> Reading:
            ahead = [foreseen.index(place) if place in foreseen else -1 for place in places]
            at_rest = [known.get(name, -1) for name in names]
            return Reading(places=places, ahead=ahead, at_rest=at_rest, nominal=nominal)

        part = Part(
            law=law_of(one),
            every=every,
            r=reading(wired.references, ports.references, usual[:m], list(r.values())),
            y=reading(wired.measurements, ports.measurements, usual[m:]),
            d=reading(acting, ports.disturbances, one._nominal_disturbance, list(d.values())),
            u=reading(list(wired.outputs.values()), ports.outputs, one._nominal_output),
            all_states=list(wired.states.values()),
            foresights=[self._foresight(*foreseen) for foreseen in wired.foreseen],
            r_stride=every * len(r),
            d_stride=every * len(d),
        )
        if wired.is_read:
            part.publish()
        return part

    def _foresight(self, place: int, other: _Wired, row: int) -> Foresight:
        system = other.controller.as_system()  # type: ignore[attr-defined]
        r, d = (map(self._last, places) for places in (other.references, other.disturbances))
        return Foresight(
            place=place,
            level=system.y0[row],
            places=[*other.states.values(), *r, *other.measurements, *d],
            gains=np.append(system.C[row], system.D[row]),
            origin=np.append(system.x0, system.u0),
        )


def _check_connected(first: Controller, later: list[_Wired]) -> None:
    """Raise if a governor's outputs reach no later part, which would then run ungoverned."""
    rest = [part.controller.ports for part in later]
    read = {name for ports in rest for name in ports.references + ports.disturbances}
    is_governor = first.ports.outputs and first.ports.outputs == first.ports.references
    if is_governor and not read & set(first.ports.outputs):
        raise InputError(
            f"the {type(first).__name__} sets {', '.join(first.ports.outputs)}, but the parts "
            f"after it read {', '.join(sorted(read)) or 'nothing'}; design it on close_loop(plant, "
            "controller), whose inputs have the right names"
        )
