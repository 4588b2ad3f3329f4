"""Libraries that only some users install."""

from typing import Any

from .errors import InputError


def import_fmpy() -> Any:
    """Return FMPy, or say how to get it."""
    try:
        import fmpy
    except ImportError:
        raise InputError('FMUs need FMPy; install it with pip install "optctl[fmi]"') from None
    return fmpy
