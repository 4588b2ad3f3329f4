"""Exported C, compiled under strict warnings and called from the tests."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

from optctl import export_c

needs_gcc = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
STRICT = "-std=c99 -Wall -Wextra -Werror -pedantic -Wshadow -Wconversion -Wdouble-promotion -Wvla"


class Compiled:
    """An exported library, whose functions take NumPy arrays."""

    def __init__(self, thing, folder, **options):
        self.code = export_c(thing, folder, **options)
        self.real = np.float32 if options.get("precision") == "float" else np.float64
        flags = [*STRICT.split(), "-O2", "-shared", "-fPIC", "-nostdlib"]
        subprocess.run(
            ["gcc", *flags, "-o", folder / "code.so", *self.code.sources, "-lm"], check=True
        )
        self.library = ctypes.CDLL(str(folder / "code.so"))
        self.state = np.full(self.code.state_bytes + 64, 0x7F, np.uint8)

    def __call__(self, function, *arrays):
        """Call a function; an array of the right type is passed as it is, and may be written."""
        kept = [a if a is self.state else np.ascontiguousarray(a, self.real) for a in arrays]
        status = getattr(self.library, function)(*(ctypes.c_void_p(a.ctypes.data) for a in kept))
        assert self.state[self.code.state_bytes :].tobytes() == b"\x7f" * 64
        return status

    def governor(self):
        if not self.code.state_bytes:
            return lambda x, r, v: self("governor_step", x, r, v)
        self("governor_reset", self.state)
        return lambda x, r, v: self("governor_advance", self.state, x, r, v)
