"""Libraries and programs that only some users install."""

import os
import shlex
import shutil
from typing import Any

from .errors import InputError


def import_fmpy() -> Any:
    """Return FMPy, or say how to get it."""
    try:
        import fmpy
    except ImportError:
        raise InputError('FMUs need FMPy; install it with pip install "optctl[fmi]"') from None
    return fmpy


def c_compiler() -> list[str]:
    """Return the command of this machine's C compiler; an empty one if there is none."""
    commands = (shlex.split(os.environ.get("CC", "")), ["cc"], ["gcc"], ["clang"])
    return next((command for command in commands if command and shutil.which(command[0])), [])
