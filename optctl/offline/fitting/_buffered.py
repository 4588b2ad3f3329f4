"""CasADi expressions that an integrator in Python can afford to evaluate at every step."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import casadi
import numpy as np

from optctl._core.arrays import Array


class Buffered:
    """Write into the arrays `inputs`, call `run()`, and read the arrays `outputs`.

    The arrays stay the same ones, and a call converts nothing. Matrices come flat, by columns.
    A copy has arrays of its own, so hold on to this object and not to them.
    """

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        columns = [casadi.densify(casadi.vec(output)) for output in outputs]
        function = casadi.Function("buffered", list(inputs), casadi.cse(columns))
        self._bind(function, np.zeros(function.nnz_in() + function.nnz_out()))

    def __getstate__(self) -> tuple[casadi.Function, Array]:
        return self._function, self._memory

    def __setstate__(self, state: tuple[casadi.Function, Array]) -> None:
        self._bind(*state)

    def _bind(self, function: casadi.Function, memory: Array) -> None:
        self._function, self._memory = function, memory.copy()
        sizes = [function.nnz_in(i) for i in range(function.n_in())]
        sizes += [function.nnz_out(i) for i in range(function.n_out())]
        parts = [self._memory[begin:end] for begin, end in pairwise(np.cumsum([0, *sizes]))]
        self.inputs, self.outputs = parts[: function.n_in()], parts[function.n_in() :]
        self._buffer, self.run = function.buffer()
        for bind, arrays in (
            (self._buffer.set_arg, self.inputs),
            (self._buffer.set_res, self.outputs),
        ):
            for i, array in enumerate(arrays):
                bind(i, memoryview(array))  # type: ignore[arg-type]
