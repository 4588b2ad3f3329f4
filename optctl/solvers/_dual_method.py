"""The dual active-set method of Goldfarb and Idnani (1983), for the nearest point of a polyhedron.

Every strictly convex QP has this form in the right coordinates (Arnstrom, Bemporad and Axehill,
2022). The active rows have orthogonal factors, so that nearly parallel ones stay apart in float.
"""

import math

from optctl.laws import SINGLE, Integers, Matrix, State, Vector, add_scaled, copy, fill, kernel

from ._active_set import ActiveSet, dot
from ._law_qp import CONFLICT, SOLVED, UNSOLVED, Qp
from ._qp_checks import NO_BOUND

_UNPROVEN = 3


@kernel
def rounding() -> float:
    """Return what rounding may leave of a sum that is zero, relative to its terms."""
    return 5e-7 if SINGLE else 4e-15


class DualMethod(Qp):
    """Finds the point nearest to a target with `lower * scale <= rows point <= upper * scale`.

    Attributes:
        rows: The rows, each of length 1 or zero.
        ends: How many entries of each row come before its last zeros.
        scale: What each row was multiplied by; 0 for a zero row.
        most_iterations: The most rows that may enter or leave in one attempt.
        iterations: How many did in the last.
        is_stale: Whether the rows have changed since the active ones were factored.
        room: For each row, a distance that the point can surely move without breaking it.
        seen: The point at which `room` holds.
        tolerance: By how much a row may miss its bound.
        patience: A factor on that, which is raised where rows conflict only by rounding.
        culprit: The row that could not enter, counted from 1, and negative for a lower bound.
    """

    rows: Matrix
    ends: Integers
    scale: Vector
    most_iterations: int
    iterations: State[int]
    is_stale: State[bool]
    active: ActiveSet
    target: State[Vector]
    point: State[Vector]
    room: State[Vector]
    seen: State[Vector]
    tolerance: State[float]
    patience: State[float]
    culprit: State[int]

    @kernel
    def attempt(self) -> int:
        """Start from the active rows, and add the most broken one until none is left."""
        self.iterations, self.patience = 0, 1.0
        self.start()
        corrections = 0
        for _ in range(self.most_iterations + 4):
            worst = self.most_broken()
            if worst < 0:
                if self.is_stationary():
                    return SOLVED
                corrections += 1
                if corrections > 4:
                    break
                self.settle()
                continue
            outcome = self.enter(worst)
            if outcome == _UNPROVEN and self.patience < 50.0:
                self.patience *= 4.0
                self.start()
            elif outcome != SOLVED:
                return CONFLICT if outcome == CONFLICT else UNSOLVED
        return UNSOLVED

    @kernel
    def bound(self, i: int, side: int) -> float:
        """Return a bound of a row of length 1."""
        return self.scale[i] * (self.upper[i] if side > 0 else self.lower[i])

    @kernel
    def give_of(self, i: int) -> float:
        """Return the give of a row of length 1."""
        return self.scale[i] * self.give[i] if len(self.give) > 0 else 0.0

    @kernel
    def start(self) -> None:
        """Keep those of the last active rows that still push, and find the best point on them."""
        active, count = self.active, min(self.active.count, len(self.active.row))
        # Each removal adds rounding to the factors, so they are made anew now and then.
        is_stale = self.is_stale or active.removals > 8 * len(active.row)
        for j in range(count):
            is_stale = is_stale or active.give[j] != self.give_of(active.row[j])
        if is_stale:
            active.count, active.removals, self.is_stale = 0, 0, False
            for j in range(count):
                i = active.row[j]
                square = active.split(self.rows[i], self.give_of(i))
                if self.scale[i] > 0.0 and square > rounding():
                    active.append(i, active.side[j], 0.0, self.give_of(i), square)
        for i in range(len(self.room)):
            room = min(self.upper[i], -self.lower[i])
            self.room[i] = room * self.scale[i] if self.scale[i] > 0.0 else NO_BOUND
        for j in range(min(active.count, len(active.row)) - 1, -1, -1):
            i = active.row[j]
            active.force[j] = 0.0
            if (self.upper[i] if active.side[j] > 0 else -self.lower[i]) < NO_BOUND:
                self.room[i] = NO_BOUND
            else:
                active.remove(j)
        for i in range(len(self.point)):
            self.point[i], self.seen[i] = self.target[i], 0.0
        fill(active.across, 0.0)
        for j in range(min(active.count, len(active.row))):
            i = active.row[j]
            value = dot(self.rows[i][: self.ends[i]], self.point)
            active.along[j] = value - self.bound(i, active.side[j])
        self.settle()

    @kernel
    def settle(self) -> None:
        """Correct the residuals that were last found, and release each row that then pulls."""
        active = self.active
        for _ in range(len(active.row) + 1):
            active.correct(self.point)
            place, least = -1, 0.0
            for j in range(min(active.count, len(active.row))):
                push, i = active.side[j] * active.force[j], active.row[j]
                if push < least and self.lower[i] < self.upper[i]:
                    place, least = j, push
            if place < 0:
                break
            # Its force is then all that is out of balance.
            for j in range(len(active.across)):
                active.across[j] = -active.force[place] * self.rows[active.row[place], j]
            self.release(place)
            fill(active.along[: max(active.count, 0)], 0.0)

    @kernel
    def release(self, place: int) -> None:
        """Let an active row go."""
        self.room[self.active.row[place]] = -NO_BOUND
        self.active.remove(place)
        self.iterations += 1

    @kernel
    def most_broken(self) -> int:
        """Return the row that is broken the most, or -1. Only rows that may be it are looked at."""
        point, room, square = self.point, self.room, 0.0
        for j in range(len(point)):
            square += (point[j] - self.seen[j]) * (point[j] - self.seen[j])
            self.seen[j] = point[j]
        moved = math.sqrt(square) * (1.0 + rounding())
        size = (2.0 if SINGLE else 100.0) * math.sqrt(dot(point, point))
        size += 0.25 * math.sqrt(dot(self.target, self.target))
        self.tolerance = self.patience * rounding() * size
        worst, least = -1, -self.tolerance
        for i in range(len(room)):
            room[i] -= moved
        for i in range(len(room)):
            if room[i] < least:
                value, scale = dot(self.rows[i][: self.ends[i]], point), self.scale[i]
                room[i] = min(scale * self.upper[i] - value, value - scale * self.lower[i])
                if room[i] < least:
                    worst, least = i, room[i]
        return worst

    @kernel
    def enter(self, i: int) -> int:
        """Push a broken row to its bound, releasing each active one whose force falls to zero."""
        active, give, force = self.active, self.give_of(i), 0.0
        value = dot(self.rows[i], self.point)
        side = 1 if value > self.bound(i, 1) else -1
        excess = side * (value - self.bound(i, side))
        for _ in range(len(active.row) + 1):
            if self.iterations >= self.most_iterations:
                break
            square = active.split(self.rows[i], give)
            count, noise = min(active.count, len(active.row)), rounding()
            for j in range(count):
                noise += rounding() * abs(active.shares[j])
            is_new = square > noise * noise and count < len(active.row)
            place, stride = -1, excess / square if is_new else math.inf
            for j in range(count):
                rate, row = side * active.side[j] * active.shares[j], active.row[j]
                push = max(active.side[j] * active.force[j], 0.0)
                is_falling = rate > (0.0 if is_new else noise) and self.lower[row] < self.upper[row]
                if is_falling and push / rate < stride:
                    place, stride = j, push / rate
            if place < 0 and not is_new:
                return CONFLICT if self.proves_conflict(i, side) else _UNPROVEN
            add_scaled(-side * stride, active.shares, active.force[:count])
            force += side * stride
            if is_new:
                add_scaled(-side * stride, active.across, self.point)
                excess -= stride * square
            if place < 0:
                active.append(i, side, force, give, square)
                self.room[i] = NO_BOUND
                self.iterations += 1
                return SOLVED
            self.release(place)
        return UNSOLVED

    @kernel
    def proves_conflict(self, i: int, side: int) -> bool:
        """Return whether a row and the active ones add up to `0 <= a negative number` (Farkas).

        It works from the rows themselves, and leaves the active ones' weights in `shares`.
        """
        active, total = self.active, self.active.across
        copy(self.rows[i], total)
        gap, weight, soft = -side * self.bound(i, side), 1.0, self.give_of(i)
        for j in range(min(active.count, len(active.row))):
            share, row = -side * active.shares[j], active.row[j]
            if share * active.side[j] < 0.0 and self.lower[row] < self.upper[row]:
                share = 0.0
            add_scaled(side * share, self.rows[row], total)
            gap -= share * self.bound(row, active.side[j])
            weight += abs(share)
            soft += abs(share) * active.give[j]
            active.shares[j] = share
        self.culprit = side * (i + 1)
        left = math.sqrt(dot(total, total)) + soft
        return left <= 4.0 * rounding() * weight and gap > self.tolerance * weight

    @kernel
    def is_stationary(self) -> bool:
        """Find the residuals from the rows themselves, and return whether all are only rounding."""
        active, gradient, tolerance = self.active, self.active.across, self.tolerance
        for i in range(len(gradient)):
            gradient[i] = self.point[i] - self.target[i]
        faults, forces = 0, 0.0
        for j in range(min(active.count, len(active.row))):
            i, force = active.row[j], active.force[j]
            add_scaled(force, self.rows[i], gradient[: self.ends[i]])
            given = active.give[j] * active.give[j] * force
            value = dot(self.rows[i][: self.ends[i]], self.point)
            miss, most = value - given - self.bound(i, active.side[j]), tolerance
            if active.has_give:
                most += 4.0 * rounding() * abs(given)
            active.along[j] = miss
            faults += not -most <= miss <= most
            faults += active.side[j] * force < -tolerance and self.lower[i] < self.upper[i]
            forces += max(force, -force)
        limit = 4.0 * tolerance + rounding() * forces
        return faults == 0 and math.sqrt(dot(gradient, gradient)) <= limit and limit < NO_BOUND
