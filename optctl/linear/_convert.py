"""Accepting python-control and scipy.signal systems wherever a system is."""

import warnings
from typing import Any

import numpy as np

from optctl._core.errors import InputError, OptctlWarning

from ._system import LinearSystem
from ._transfer import realize_transfer, require_proper, without_common_root


def as_system(system: Any) -> LinearSystem:
    """Return a `LinearSystem` from one of ours, of python-control or of scipy.signal.

    Examples:
        >>> import scipy.signal
        >>> as_system(scipy.signal.TransferFunction([1.0], [1.0, 2.0])).poles().real
        array([-2.])
    """
    if isinstance(system, LinearSystem):
        return system
    dt = getattr(system, "dt", None)
    if dt is True:
        raise InputError("the system is discrete, but has no sample time; give it a dt in seconds")
    integrator = 1.0 if dt else 0.0
    if hasattr(system, "to_zpk"):
        result = _from_scipy(system, integrator)
    elif all(hasattr(system, name) for name in "ABCD"):
        result = LinearSystem(system.A, system.B, system.C, system.D)
    elif hasattr(system, "num") and hasattr(system, "den"):
        result = LinearSystem(*realize_transfer(system.num, system.den, 0.0, None, integrator))
    else:
        remedy = "linearize it first" if hasattr(system, "linearize") else "build a LinearSystem"
        raise InputError(f"expected a linear system, but got a {type(system).__name__}; {remedy}")
    if dt is None and hasattr(system, "input_labels") and len(result.A):
        warnings.warn(
            "the python-control system has dt=None, which leaves its time base open, and is read "
            "as continuous; give it dt=0, or its sample time",
            OptctlWarning,
            stacklevel=2,
        )
    return result.replace(
        dt=dt or None,
        inputs=_labels(system, "input_labels"),
        outputs=_labels(system, "output_labels"),
        states=_labels(system, "state_labels"),
    )


def as_discrete(system: Any, user: str) -> LinearSystem:
    """As `as_system`, for a `user` that needs discrete time."""
    result = as_system(system)
    if result.dt is None:
        raise InputError(
            f"{user} needs a discrete system, but this one is continuous (dt=None); "
            "call system.discretize(dt) first"
        )
    return result


def _from_scipy(system: Any, integrator: float) -> LinearSystem:
    """Return the system in the states that SciPy gives it."""
    if hasattr(system, "A"):
        A, B, C, D = system.A, system.B, system.C, system.D
    else:
        import scipy.signal

        transfer = system.to_tf()
        tops = np.atleast_2d(transfer.num)
        require_proper(tops[0], transfer.den)
        bottom, *rows = without_common_root([transfer.den, *tops], integrator)
        A, B, C, D = scipy.signal.tf2ss(rows, bottom)
    if np.shape(A) == (1, 1) and not (A.any() or B.any() or C.any()):
        A, B, C = A[:0, :0], B[:0], C[:, :0]  # SciPy gives a static gain one idle state
    return LinearSystem(A, B, C, D)


def _labels(system: Any, attribute: str) -> list[str] | None:
    """Return python-control's names, unless they are its defaults, which a limit cannot spell."""
    labels = getattr(system, attribute, None)
    return None if not labels or any("[" in label for label in labels) else labels
