"""The step of a `Series`: its parts read and write one board of signals."""

import numpy as np

from optctl.laws import (
    HELD,
    OK,
    Block,
    Integers,
    Law,
    State,
    Vector,
    gather,
    kernel,
    scatter,
)


class Foresight(Block):
    """What a later linear controller would give now, if its references stayed as they were.

    Attributes:
        places: Where that controller's states and inputs stand on the board.
        gains: The gain from each to the output.
        origin: Their values at the operating point.
    """

    place: int
    level: float
    places: Integers
    gains: Vector
    origin: Vector

    @kernel
    def write(self, board: Vector) -> None:
        """Put that output on the board."""
        change = 0.0
        for k in range(len(self.places)):
            change += self.gains[k] * (board[self.places[k]] - self.origin[k])
        board[self.place] = self.level + change


class Reading(Block):
    """Some of a part's inputs.

    Attributes:
        places: Where each stands on the board.
        ahead: Its place among the inputs of the whole, if that has a preview of it; else -1.
        at_rest: Where its value at rest stands on the board; -1 if it is not known.
        nominal: Its value in that case.
    """

    places: Integers
    ahead: Integers
    at_rest: Integers
    nominal: Vector

    @kernel
    def preview(self, given: Vector, stride: int, rows: Vector) -> None:
        """Fill the later rows of a preview. One lies `stride` entries further on in `given`."""
        width = len(self.places)
        for k in range(width, len(rows)):
            ahead = self.ahead[k % width]
            rows[k] = rows[k % width] if ahead < 0 else given[k // width * stride + ahead]

    @kernel
    def rest(self, board: Vector, values: Vector) -> None:
        """Write the values at rest."""
        for i in range(len(self.at_rest)):
            values[i] = self.nominal[i] if self.at_rest[i] < 0 else board[self.at_rest[i]]


class Part(Block):
    """A law, and its wires.

    Attributes:
        every: It runs once in so many samples.
        all_states: Where its states stand on the board.
        states: The same if any of them is read, and else nothing.
        wait: The samples until it runs again.
    """

    law: Law
    every: int
    r: Reading
    y: Reading
    d: Reading
    u: Reading
    all_states: Integers
    states: Integers
    foresights: list[Foresight]
    r_stride: int
    d_stride: int
    wait: State[int]

    def publish(self) -> None:
        """Hear that the part's states are read."""
        self.states = self.all_states
        self.law.publish()

    @kernel
    def reset(self, board: Vector) -> None:
        """Start the part from rest."""
        law = self.law
        self.r.rest(board, law.r)
        self.y.rest(board, law.y)
        self.d.rest(board, law.d)
        self.u.rest(board, law.u)
        law.reset()
        self.wait = 0
        self.write(board)

    @kernel
    def is_due(self) -> bool:
        """Count a sample, and return whether the part runs in it."""
        if self.every == 1:
            return True
        self.wait = self.wait - 1 if self.wait > 0 else self.every - 1
        return self.wait == self.every - 1

    @kernel
    def take_turn(self, board: Vector, r: Vector, d: Vector) -> int:
        """Take the part's sample, and return its status."""
        law = self.law
        for foresight in self.foresights:
            foresight.write(board)
        gather(board, self.r.places, law.r)
        gather(board, self.y.places, law.y)
        gather(board, self.d.places, law.d)
        if len(law.r) > len(self.r.places):
            self.r.preview(r, self.r_stride, law.r)
        if len(law.d) > len(self.d.places):
            self.d.preview(d, self.d_stride, law.d)
        status = law.sample()
        self.write(board)
        return status

    @kernel
    def write(self, board: Vector) -> None:
        """Put the part's outputs and states on the board."""
        scatter(self.law.u, self.u.places, board)
        scatter(self.law.x, self.states, board)


class SeriesLaw(Law):
    """Runs the parts in order.

    Attributes:
        r_places: Where the references stand on the board.
        y_places: Where the measurements stand.
        d_places: Where the disturbances stand.
        u_places: Where the outputs stand.
        last_places: The places that hold another's value of the last sample.
        last_sources: The place whose last value each of those holds.
        inputs: The places of the references and the disturbances.
        at_rest: Where the value at rest of each stands; -1 if it is not known.
        board: Every signal that passes in or out, or between the parts.
        is_known: Whether each of `inputs` has a last value. If not, its first one stands in.
    """

    parts: list[Part]
    r_places: Integers
    y_places: Integers
    d_places: Integers
    u_places: Integers
    x_places: Integers
    trace_places: Integers
    last_places: Integers
    last_sources: Integers
    inputs: Integers
    at_rest: Integers
    board: State[Vector]
    is_known: State[Integers]
    works_without_preview = True

    def publish(self) -> None:
        self.x_places = np.concatenate([part.all_states for part in self.parts])
        for part in self.parts:
            part.publish()

    def reporters(self) -> list[Law]:
        return [law for part in self.parts for law in part.law.reporters()]

    @kernel
    def reset(self) -> None:
        """Start from rest under the values in y, d and u."""
        board = self.board
        scatter(self.y, self.y_places, board)
        scatter(self.d, self.d_places, board)
        scatter(self.u, self.u_places, board)
        for part in self.parts:
            part.reset(board)
        for k in range(len(self.inputs)):
            self.is_known[k] = self.at_rest[k] >= 0
            if self.at_rest[k] >= 0:
                board[self.inputs[k]] = board[self.at_rest[k]]
        self.collect()

    @kernel
    def step(self) -> int:
        """Put the inputs on the board, and run the parts in order."""
        board, m, status = self.board, len(self.r_places), OK
        for k in range(len(self.inputs)):
            if not self.is_known[k]:
                board[self.inputs[k]] = self.r[k] if k < m else self.d[k - m]
                self.is_known[k] = 1
        for k in range(len(self.last_places)):
            board[self.last_places[k]] = board[self.last_sources[k]]
        scatter(self.r, self.r_places, board)
        scatter(self.y, self.y_places, board)
        scatter(self.d, self.d_places, board)
        for part in self.parts:
            if part.is_due():
                outcome = part.take_turn(board, self.r, self.d)
                status = outcome if status == OK or outcome == HELD else status
        self.collect()
        return status

    @kernel
    def skip(self) -> None:
        """Let every part pass the sample."""
        for part in self.parts:
            if part.is_due():
                part.law.skip()
                part.write(self.board)
        self.collect()

    @kernel
    def collect(self) -> None:
        """Take the outputs from the board."""
        gather(self.board, self.u_places, self.u)
        if len(self.x_places):
            gather(self.board, self.x_places, self.x)

    @kernel
    def record(self) -> None:
        gather(self.board, self.trace_places, self.trace)
