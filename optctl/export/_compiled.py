"""A controller's exported C, compiled: in closed loop here, and on an emulated Cortex-M4."""

import ctypes
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from optctl._core.arrays import Array
from optctl._core.controller import Controller
from optctl._core.errors import InputError, SolverError
from optctl._core.extras import c_compiler
from optctl._core.names import with_references
from optctl.laws import STATUSES

from ._c_export import printed_c
from ._calls import at_rest, build, calls, template

_ARM = (
    "arm-none-eabi-gcc -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -fno-math-errno "
    "-ffunction-sections -fdata-sections -Wl,--gc-sections -nostartfiles -specs=nano.specs -T m4.ld"
)
_QEMU = (
    "qemu-system-arm -machine mps2-an386 -display none -monitor none -serial none -nic none "
    "-semihosting -icount shift=6,sleep=off -kernel"
)
_TICKS_AN_INSTRUCTION = 1.6  # an instruction lasts 2^6 ns, and the board's timer ticks every 40


def missing_for_cortex_m4() -> str:
    """Return what must be installed to emulate a Cortex-M4; nothing if all is there."""
    has_all = all(shutil.which(command.split()[0]) for command in (_ARM, _QEMU))
    return "" if has_all else "gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm"


@dataclass(frozen=True, eq=False)
class Emulated:
    """Steps on an emulated Cortex-M4. The sizes are those of the whole program, in bytes.

    Attributes:
        outputs: One row a step.
        instructions: Of each step. The emulator does not model cycles.
        ram: The static variables, and the deepest stack that any step reached.
    """

    outputs: Array
    statuses: Array
    instructions: Array
    flash: int
    ram: int
    stack: int


class CompiledController(Controller):
    """Runs a controller's exported C in its place, and records each step since the last reset.

    Attributes:
        printed: That C.
        inputs: The references, measurements and disturbances of each step.
        outputs: What each step gave.
        seconds: What each step took.
    """

    def __init__(self, controller: Any, precision: str = "float") -> None:
        if not (compiler := c_compiler()):
            raise InputError("there is no C compiler; install one, or name it in the variable CC")
        self.printed = printed_c(controller, None, precision)
        self._real = np.float32 if precision == "float" else np.float64
        self._calls, self._signals = calls(controller, self.printed.module), dict[str, float]()
        texts = self.printed.texts() | {"main.c": self._calls + template("desktop.c")}
        flags = ["-shared", "-fPIC", "-D_POSIX_C_SOURCE=199309L"]
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            library = build([*compiler, *flags], texts, Path(folder, "controller.so"))
            self._library = ctypes.CDLL(str(library))
        output, disturbance = controller._nominal_output, controller._nominal_disturbance
        super().__init__(controller.ports, controller.dt, output=output, disturbance=disturbance)
        self.default_references = controller.default_references

    def steady_conditions(self, reference: Array) -> Mapping[str, float] | None:
        return self.printed.thing.steady_conditions(reference)

    def start(self, signals: Mapping[str, float]) -> None:
        self._signals = with_references(signals)
        super().start(signals)
        self._signals = {}

    def _reset(self, initial: Array) -> None:
        names = self.ports.references + self.ports.measurements + self.ports.disturbances
        rest = map(self._signals.get, names, at_rest(self.printed.thing)[0])
        self._rest = np.array(list(rest), self._real), initial.astype(self._real)
        self._library.begin(*(values.ctypes for values in self._rest))
        self.inputs, self.outputs, self.seconds = list[Any](), list[Any](), list[float]()

    def _step(self, reference: Array, measurement: Array, disturbance: Array) -> Array:
        return self._sample(np.concatenate([reference, measurement, disturbance]))

    def _skip(self) -> None:
        self._sample(np.full(len(self._rest[0]), np.nan))

    def _sample(self, inputs: Array) -> Array:
        given, out, seconds = inputs.astype(self._real), self._rest[1].copy(), ctypes.c_double()
        self.status = STATUSES[self._library.step(given.ctypes, out.ctypes, ctypes.byref(seconds))]
        self.inputs.append(given)
        self.outputs.append(out)
        self.seconds.append(seconds.value)
        return out.astype(float)

    def on_cortex_m4(self) -> Emulated:
        """Repeat the recorded steps on QEMU's Cortex-M4, which has a single-precision unit."""
        texts = self.printed.texts() | {"main.c": self._calls + template("cortex_m4.c")}
        texts["m4.ld"] = template("cortex_m4.ld")
        with tempfile.TemporaryDirectory() as folder:
            program = build(_ARM.split(), texts, Path(folder, "program.elf"))
            np.concatenate([*self._rest, *self.inputs]).tofile(Path(folder, "steps.bin"))
            command = [*_QEMU.split(), program.name]
            done = subprocess.run(
                command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, check=False
            )
            if done.returncode:
                said = done.stderr.decode(errors="replace").strip()[-300:] or "a fault"
                raise SolverError(f"the emulated Cortex-M4 stopped: {said}")
            written = Path(folder, "results.bin").read_bytes()
        row = [("out", self._real, self._rest[1].shape), ("status", "u4"), ("ticks", "u4")]
        steps, sizes = np.frombuffer(written[:-12], row), np.frombuffer(written[-12:], "u4")
        flash, static, stack = sizes.tolist()
        instructions = np.round(steps["ticks"] / _TICKS_AN_INSTRUCTION)
        return Emulated(steps["out"], steps["status"], instructions, flash, static + stack, stack)
