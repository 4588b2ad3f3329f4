"""From a user's choice of solver to the block that a law holds."""

from functools import partial
from typing import Any

import numpy as np

from optctl._core.arrays import Array, as_count
from optctl._core.names import index_of

from ._dense_qp import DenseQp, VaryingQp
from ._law_qp import Library, Qp
from ._qp import SOLVERS, QuadraticProgram
from ._qp_backends import dense

_KERNEL_ENTRIES = 200_000  # up to this size, "auto" starts with the kernel
_DENSE_ENTRIES = 10_000_000  # likewise, for dense rows


def qp_for_law(
    P: Any,
    A: Any,
    solver: str,
    *,
    varies: bool = False,
    soft: int = 0,
    iterations: int | None = None,
    sizes: Array | None = None,
    is_dense: bool = False,
) -> Qp:
    """Return a block with the kernels of `DenseQp`, or with `varies` those of `VaryingQp`.

    With `"daqp"` or `"osqp"`, its `solve` calls back into Python. With `"auto"` it does so for a
    large problem, and where the kernel fails. The exported C always has the kernel alone.
    A large problem that `is_dense` stays on the kernel, except for the solve after a conflict.
    """
    solver, (m, n) = SOLVERS[index_of(solver, SOLVERS, "solver")], A.shape
    iterations = None if iterations is None else as_count(iterations, "iterations")
    options: dict[str, Any] = {"soft": soft, "iterations": iterations}
    entries, most = (n + soft) * (n + m), _DENSE_ENTRIES if is_dense else _KERNEL_ENTRIES
    on_kernel = solver == "kernel" or (solver == "auto" and entries <= most)
    if varies:
        qp: Qp = VaryingQp(dense(P), m, **options)
    elif on_kernel:
        qp = DenseQp(dense(P), dense(A), sizes=1.0 if sizes is None else sizes, **options)
    else:
        qp = Qp(P, A, soft)
    if solver != "kernel":
        qp.library = Library(qp, partial(_program, solver, iterations, sizes), not on_kernel)
        qp.library.follows_conflicts = is_dense and entries > _KERNEL_ENTRIES
        qp.for_c = partial(qp_for_law, P, A, "kernel", varies=varies, sizes=sizes, **options)
    return qp


def _program(
    solver: str, iterations: int | None, sizes: Array | None, P: Any, A: Any
) -> QuadraticProgram:
    slacks = 0 if sizes is None else P.shape[0] - len(sizes)
    scale = None if sizes is None else np.append(sizes, np.ones(slacks))
    return QuadraticProgram(P, A, solver, iterations=iterations, scale=scale, row_scale=0.0)
