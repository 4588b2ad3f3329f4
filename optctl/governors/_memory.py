"""What a governor remembers between samples, and its measurement filter."""

import numpy as np

from optctl._core.arrays import Array
from optctl._core.names import indices_of
from optctl.laws import Block, Product, State, Vector, clip, copy, fill, kernel, subtract
from optctl.sets import AdmissibleSet


def model_of_changes(admissible: AdmissibleSet) -> tuple[Array, ...]:
    """Return `A, B_v, B_d, C, D_v, D_d`, for the references, disturbances and measured outputs."""
    system = admissible.system
    v = indices_of(system.controls, system.inputs)
    d = indices_of(admissible.disturbances, system.inputs)
    y = indices_of(admissible.limited_outputs if admissible.incremental else (), system.outputs)
    B, D = system.B, system.D[y]
    return system.A, B[:, v], B[:, d], system.C[y], D[:, v], D[:, d]


class Memory(Block):
    """The last sample and its changes. The model goes by changes, so it has no offset at rest.

    Attributes:
        gain: The share of a surprise that the filter takes in.
        spike: For each measurement, the largest surprise that is believed at once.
        x: The loop's state.
        y: The limited outputs, in incremental form.
        d: The measured disturbances.
        v: The references that acted before that sample.
        dx: The last change of x.
        dd: The last change of d.
        reading: The last x as it was measured.
        started: Whether there has been a measurement.
        unbroken: Whether the last sample had one.
    """

    A: Product
    B_v: Product
    B_d: Product
    C: Product
    D_v: Product
    D_d: Product
    is_filtered: bool
    gain: float
    spike: Vector
    x: State[Vector]
    y: State[Vector]
    d: State[Vector]
    v: State[Vector]
    dx: State[Vector]
    dd: State[Vector]
    dv: State[Vector]
    change: State[Vector]
    reading: State[Vector]
    started: State[bool]
    unbroken: State[bool]

    def __init__(self, admissible: AdmissibleSet, gain: float, spike: Array) -> None:
        matrices = A, _, _, C, D_v, D_d = model_of_changes(admissible)
        self.A, self.B_v, self.B_d, self.C, self.D_v, self.D_d = map(Product, matrices)
        self.gain, self.spike = gain, spike
        self.is_filtered = gain < 1 or bool(np.isfinite(spike).any())
        self.x = self.dx = self.change = self.reading = np.zeros(len(A))
        self.y = np.zeros(len(C))
        self.v = self.dv = np.zeros(D_v.shape[1])
        self.d = self.dd = np.zeros(D_d.shape[1])

    @kernel
    def observe(self, measured: Vector, d: Vector, v: Vector) -> None:
        """Take in a sample that follows the references v. The first is taken to be at rest."""
        n = len(self.x)
        if not self.started:
            fill(self.dx, 0.0)
            copy(d, self.d)
        elif self.is_filtered or not self.unbroken:
            self.expect(v)
        else:
            subtract(measured, self.x, self.dx)
        if self.is_filtered and self.started:
            for i in range(n):
                if self.unbroken:
                    self.dx[i] += self.believed(measured[i] - self.reading[i] - self.dx[i], i)
                self.x[i] += self.believed(measured[i] - self.x[i], i)
            for i in range(len(self.y)):
                self.y[i] += self.believed(measured[n + i] - self.y[i], n + i)
        else:
            copy(measured, self.x)
            copy(measured[n:], self.y)
        if self.is_filtered:
            copy(measured, self.reading)
        subtract(d, self.d, self.dd)
        copy(d, self.d)
        copy(v, self.v)
        self.started, self.unbroken = True, True

    @kernel
    def skip(self, v: Vector) -> None:
        """Carry the memory through a gap on the model, so that no change is counted twice."""
        if self.started:
            self.expect(v)
        self.unbroken = False

    @kernel
    def expect(self, v: Vector) -> None:
        """Move on by a sample as the model says. The disturbances are taken to stay."""
        subtract(v, self.v, self.dv)
        fill(self.change, 0.0)
        self.A.add(self.dx, self.change)
        self.B_v.add(self.dv, self.change)
        self.B_d.add(self.dd, self.change)
        self.C.add(self.change, self.y)
        self.D_v.add(self.dv, self.y)
        self.D_d.add(self.dd, self.y)
        for i in range(len(self.x)):
            self.dx[i] = self.change[i]
            self.x[i] += self.change[i]
        fill(self.dd, 0.0)
        copy(v, self.v)

    @kernel
    def believed(self, surprise: float, i: int) -> float:
        """Return what the filter takes in of a surprise in measurement i."""
        return self.gain * clip(surprise, -self.spike[i], self.spike[i])
