"""The ranges of a controller's signals: those that were given, and the rest by simulation."""

import copy
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from optctl._core.arrays import Array, as_vector
from optctl._core.errors import InputError
from optctl._core.limits import Limit
from optctl._core.names import indices_of, reference_name, unknown_name
from optctl.linear import LinearSystem

_STEPS = 24  # of the demands, in the simulation
_SHORTEST, _LONGEST = 20, 400  # samples between them
_PAST_LIMITS = 0.1  # how far a range goes beyond a signal's limits, as a share of their distance


class Ranges:
    """Gives the lowest and the highest value of each signal of a controller.

    A reference or a disturbance that is left out stays at the operating point. Any other signal
    gets twice the range that it covers while the controller runs on its own model under steps of
    those, and at least what its limits allow.

    Args:
        given: The user's ranges.
        others: The names that are allowed besides those of the ports.
        controller: The controller.
        system: Its model.
        limits: Its limits.
        poles: Gives those of the closed loop, which tell how long a step takes.
    """

    def __init__(
        self,
        given: Mapping[str, Any],
        others: Iterable[str],
        controller: Any,
        system: LinearSystem,
        limits: Iterable[Limit],
        poles: Callable[[], Any],
    ) -> None:
        ports = controller.ports
        if not isinstance(given, Mapping):
            raise InputError(f"give ranges by name, as in {{{ports.references[0]!r}: (-1, 1)}}")
        demanded = ports.references + ports.disturbances
        known = dict.fromkeys([*demanded, *ports.measurements, *ports.outputs, *others])
        self.given: dict[str, Array] = {}
        for key, pair in given.items():
            name = key if key in known else reference_name(key)
            if name not in known:
                raise unknown_name("port in the ranges", key, known)
            low, high = self.given[name] = as_vector(pair, f"the range of {key}", 2)
            if low > high:
                raise InputError(
                    f"the range of {key} is {low:g} to {high:g}; give the lowest first"
                )
        rest = [
            *controller._nominal_inputs[: len(ports.references)],
            *controller._nominal_disturbance,
        ]
        self.given = {
            name: np.full(2, x) for name, x in zip(demanded, rest, strict=True)
        } | self.given
        self._controller, self._system, self._limits = controller, system, tuple(limits)
        self._poles = poles
        self._covered: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name in self.given:
            return self.given[name]
        found = self.covered(name)
        bounds = [
            limit.bounds for limit in self._limits if limit.signals == (name,) and limit.bounds
        ]
        lows, highs = np.transpose([(-np.inf, np.inf), *bounds])
        if np.isfinite(allowed := np.array([lows.max(), highs.min()])).all():
            found = spanning(found, _widened(allowed, _PAST_LIMITS))
        if not np.ptp(found) > 1e-9 * np.abs(found).max():
            raise InputError(
                f"{name} needs a range, since neither its limits nor the references and "
                "disturbances give it one; add it to the ranges"
            )
        return found

    def covered(self, name: str) -> Array:
        """Return twice the range that a signal covers in the simulation."""
        self._covered = self._covered or self._simulated()
        return _widened(self._covered[name], 0.5)

    def _simulated(self) -> dict[str, Array]:
        controller, system = copy.deepcopy(self._controller), self._system
        ports, random = controller.ports, np.random.default_rng(0)
        names = system.states + system.outputs + system.inputs
        u, d, y = (
            indices_of(ports.outputs, system.inputs),
            indices_of(ports.disturbances, system.inputs),
            [names.index(name) for name in ports.measurements],
        )
        ends = np.array([self.given[name] for name in ports.references + ports.disturbances])
        x, inputs, seen = np.zeros(len(system.A)), np.array(system.u0), []
        sizes = np.abs(self._poles())
        slowest = sizes[sizes < 1 - 1e-9].max(initial=0)
        controller.reset()
        for step in range(_STEPS):
            sides = random.integers(2, size=len(ends)) if step > 2 else step % 2
            r, inputs[d] = np.split(ends[np.arange(len(ends)), sides], [len(ports.references)])
            for _ in range(int(np.clip(4 / (1 - slowest), _SHORTEST, _LONGEST))):
                outputs = system.y0 + system.C @ x + system.D @ (inputs - system.u0)
                seen.append(np.concatenate([system.x0 + x, outputs, inputs]))
                inputs[u] = controller.step(r, seen[-1][y], inputs[d] if d else None)
                x = system.A @ x + system.B @ (inputs - system.u0)
                if not np.abs(x).max(initial=0) < 1e12:
                    raise InputError(
                        "on its own model, the controller loses control under steps across these "
                        "ranges; narrow them, or give a range for each measurement and control"
                    )
        return dict(zip(names, np.transpose([np.min(seen, 0), np.max(seen, 0)]), strict=True))


def spanning(first: Array, second: Array) -> Array:
    """Return the shortest range that holds two others."""
    return np.array([min(first[0], second[0]), max(first[1], second[1])])


def _widened(pair: Array, share: float) -> Array:
    """Return a range that is longer at each end by a share of its length."""
    return pair + share * np.ptp(pair) * np.array([-1, 1])
