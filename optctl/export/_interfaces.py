"""The functions that a user's C program calls, as kernels around a law. They are only printed."""

import math

from optctl.laws import HELD, OK, Block, GridLookup, Law, Lookup, Vector, all_finite, copy, kernel


@kernel
def take(given: Vector, usual: Vector, port: Vector) -> None:
    """Fill a port. A null pointer stands for the operating point."""
    for i in range(len(port)):
        port[i] = usual[i] if given is None else given[i]


class ControllerInterface(Block):
    """A controller or an observer.

    Attributes:
        r0: The references at the operating point.
        y0: The measurements at the operating point.
        d0: The disturbances at the operating point.
        u0: The outputs at the operating point.
    """

    law: Law
    r0: Vector
    y0: Vector
    d0: Vector
    u0: Vector

    @kernel
    def reset(self, r: Vector, y: Vector, d: Vector, u: Vector) -> None:
        """Starts from rest under these values. A null pointer stands for the operating point."""
        take(r, self.r0, self.law.r)
        self.start(y, d, u)

    @kernel
    def start(self, y: Vector, d: Vector, u: Vector) -> None:
        """Starts from a plant at rest under these measurements, disturbances and inputs."""
        take(y, self.y0, self.law.y)
        take(d, self.d0, self.law.d)
        take(u, self.u0, self.law.u)
        self.law.reset()

    @kernel
    def step(self, r: Vector, y: Vector, d: Vector, u: Vector) -> int:
        """Takes one sample and writes u. Read y before the new u acts. An array that has no
        entries may be a null pointer. Returns 0; or 1 if a governor's state is outside its set;
        or 2 if an input is NaN or infinite, and u is then as before; or 3 if an MPC's limits
        conflict; or 4 if a solver failed, and u is a fallback."""
        take(r, self.r0, self.law.r)
        take(y, self.y0, self.law.y)
        take(d, self.d0, self.law.d)
        status = self.law.sample()
        copy(self.law.u, u)
        return status

    @kernel
    def read(self, x: Vector) -> None:
        """Writes the states that the next step starts from; of an observer, the estimate."""
        copy(self.law.x, x)


class GovernorInterface(Block):
    """A governor on a set."""

    law: Law

    @kernel
    def reset(self) -> None:
        """Forgets the past. Call it before the first sample, which is taken to be at rest."""
        self.law.reset()

    @kernel
    def advance(self, x: Vector, r: Vector, v: Vector) -> int:
        """v holds the previous output on entry, and the new one on return. Returns 0; or 1 if the
        state is outside the set, and no row was made worse; or 2 if a value is NaN or infinite, or
        so large that it overflows, and v is unchanged; or 4 if a solver failed, and v is held."""
        law = self.law
        copy(x, law.y)
        copy(x[len(law.y) :], law.d)
        copy(r, law.r)
        copy(v, law.u)
        status = law.sample()
        copy(law.u, v)
        return status


class TableInterface(Block):
    """A set-point table."""

    table: Lookup

    @kernel
    def lookup(self, at: float, values: Vector) -> int:
        """Interpolates linearly, and holds the end values beyond the table. Returns 0; or 2, with
        the values unchanged, if `at` is NaN or infinite."""
        if not math.isfinite(at):
            return HELD
        self.table.at(at, values)
        return OK


class MapInterface(Block):
    """A set-point table over several loads."""

    table: GridLookup

    @kernel
    def lookup(self, at: Vector, values: Vector) -> int:
        """Interpolates multilinearly, and holds the edge values beyond the table. Returns 0; or 2,
        with the values unchanged, if an entry of `at` is NaN or infinite."""
        if not all_finite(at):
            return HELD
        self.table.at(at, values)
        return OK

    @kernel
    def feasible(self, at: Vector) -> bool:
        """Returns 1 if the look-up at these loads uses feasible cells alone, and otherwise 0."""
        return all_finite(at) and self.table.at(at, at[:0])
