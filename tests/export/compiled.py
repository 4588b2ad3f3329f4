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


class Loaded:
    """An FMU of FMI 2 for co-simulation, run by FMPy alone, with its variables by name."""

    def __init__(self, path, start=None):
        import fmpy

        about = fmpy.read_model_description(path)
        self.places = {one.name: one.valueReference for one in about.modelVariables}
        folder = fmpy.extract(path, path.with_suffix(""))
        self.fmu, self.time = fmpy.instantiate_fmu(str(folder), about, "CoSimulation"), 0.0
        self.fmu.setupExperiment(startTime=0.0)
        self.set(start or {})
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()

    def set(self, values):
        self.fmu.setReal([self.places[name] for name in values], list(values.values()))

    def get(self, names):
        return self.fmu.getReal([self.places[name] for name in names])

    def status(self):
        return self.fmu.getInteger([self.places["status"]])[0]

    def step(self, seconds):
        self.fmu.doStep(self.time, seconds)
        self.time += seconds
