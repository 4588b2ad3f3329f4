"""Exporting controllers and tables as C."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from optctl._core.arrays import count
from optctl._core.atomic import PathLike, write_atomic
from optctl._core.errors import InputError, OptctlWarning
from optctl._core.names import index_of
from optctl.laws.c import Module

from ._for_c import as_printed
from ._modules import module_of, rounding_margin, usual_prefix
from ._selftest import selftest_files

_LARGE = {"flash": 256_000, "RAM": 64_000, "stack": 8_000}  # bytes
# A header of one of these names would hide the compiler's own.
_STANDARD_HEADERS = re.compile(
    r"assert|complex|ctype|errno|features|fenv|float|inttypes|iso646|limits|locale|math|setjmp"
    r"|signal|std(?:arg|bool|def|int|io|lib)|string|tgmath|time|wchar|wctype"
)


@dataclass(frozen=True)
class ExportedC:
    """The files that `export_c` wrote, and what their code needs. The header states the same.

    Attributes:
        header: The file to include.
        sources: The files to compile.
        constant_bytes: The size of the constant arrays.
        state_bytes: The size of what must be kept between steps; 0 for a governor without memory.
        stack_bytes: The size of the arrays that such a governor's `step` puts on the stack. Its
            `advance` has them in the struct instead.
        multiplications: The most in one step. There are about as many additions.
        divisions: The most in one step.
        margin: In float, how far inside its limits a governor stays at the operating point to
            cover rounding, as a share of the way to their center.
        selftest: A program that, compiled with `sources`, checks them against recorded steps.
        flash_bytes: The constants, and an estimate of the machine code that errs on the high side.
        frame_bytes: Such an estimate of the stack that the calls of a step take, besides arrays.
    """

    header: Path
    sources: tuple[Path, ...]
    constant_bytes: int
    state_bytes: int
    stack_bytes: int
    multiplications: int
    divisions: int
    margin: float
    selftest: Path | None = None
    flash_bytes: int = 0
    frame_bytes: int = 0

    @property
    def ram_bytes(self) -> int:
        """The size of the struct: the state and the working arrays."""
        return self.state_bytes + self.stack_bytes

    def __str__(self) -> str:
        margin = f"; a margin of {100 * self.margin:.2g} % for rounding" if self.margin else ""
        return (
            f"{self.header}: about {kilobytes(self.flash_bytes)} of flash ({self.constant_bytes} "
            f"bytes of constants), {kilobytes(self.ram_bytes)} of RAM"
            f"{' (on the stack, unless you call advance)' * bool(self.stack_bytes)}, and about "
            f"{kilobytes(self.frame_bytes)} of stack; at most "
            f"{count(self.multiplications, 'multiplication')} and "
            f"{count(self.divisions, 'division')} a step{margin}"
        )


def kilobytes(size: int) -> str:
    """Return a number of bytes as text in kB, rounded up."""
    return f"{-(-size // 100) / 10:g} kB" if size < 100_000 else f"{-(-size // 1000)} kB"


def export_c(
    thing: Any, directory: PathLike, *, prefix: str | None = None, precision: str = "double"
) -> ExportedC:
    """Write `PREFIX.h` and `PREFIX.c`: C99 with no allocation, no library and bounded loops.

    The folder `selftest` beside them gets recorded steps, and a program that checks the C on them.
    It warns above 256 kB of flash, 64 kB of RAM or 8 kB of stack.

    Args:
        thing: A governor, an MPC, a feedback or feedforward controller or an observer; a
            controller with a `Law` of its own; a `Series` of those; or a set-point table.
        directory: Where to write. It is made if need be.
        prefix: Of the files and of every name in them; by default `governor`, `controller`,
            `observer`, `loop` or `setpoints`.
        precision: `"double"`, or `"float"`, in which a governor keeps a margin for rounding.

    Examples:
        >>> import tempfile
        >>> from optctl import LinearSystem, ScalarGovernor, maximal_admissible_set
        >>> loop = LinearSystem(0.5, 0.5, dt=1.0)
        >>> governor = ScalarGovernor(maximal_admissible_set(loop, "abs(x1) <= 1"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     export_c(governor, folder).header.name
        'governor.h'
    """
    code = write_c(printed_c(thing, prefix, precision), directory)
    if message := size_warning(code, precision):
        warnings.warn(message, OptctlWarning, stacklevel=2)
    return code


@dataclass(frozen=True)
class Printed:
    """The C of a thing before it is written, and its margin for rounding."""

    thing: Any
    module: Module
    margin: float

    def texts(self) -> dict[str, str]:
        """Return each header and source by its file's name. Those of the whole come last."""
        return {
            module.prefix + suffix: text
            for module in _flattened(self.module)
            for suffix, text in zip((".h", ".c"), module.files(), strict=True)
        }


def printed_c(thing: Any, prefix: str | None, precision: str) -> Printed:
    """Return the C of a thing. Nothing is written."""
    index_of(precision, ("double", "float"), "precision")
    own = _checked_prefix(usual_prefix(thing) if prefix is None else prefix)
    adapted = as_printed(thing, precision)
    module = module_of(adapted, own, precision, "" if prefix is None else f"{prefix}_")
    return Printed(thing, module, rounding_margin(thing) if precision == "float" else 0.0)


def write_c(printed: Printed, directory: PathLike) -> ExportedC:
    """Write the files of what `printed_c` gave."""
    whole, texts = printed.module, printed.texts()
    texts |= selftest_files(printed.thing, whole, printed.margin, list(texts)[1::2])
    *paths, _, selftest = [write_atomic(Path(directory, name), texts[name]) for name in texts]
    state, stack = (whole.struct_bytes, 0) if whole.has_state else (0, whole.struct_bytes)
    sizes = whole.constant_bytes, state, stack, int(whole.cost[0]), int(whole.cost[1])
    more = printed.margin, selftest, whole.flash_bytes, whole.frame_bytes
    return ExportedC(paths[-2], tuple(paths[1::2]), *sizes, *more)


def size_warning(code: ExportedC, precision: str, is_budgeted: bool = False) -> str:
    """Return a sentence on what is large, if anything is. Flash within a user's budget is not."""
    sizes = {"flash": 0 if is_budgeted else code.flash_bytes, "RAM": code.state_bytes}
    sizes["stack"] = code.stack_bytes + code.frame_bytes
    large = [f"{kilobytes(size)} of {of}" for of, size in sizes.items() if size > _LARGE[of]]
    in_float = ", or export in float" * (precision == "double")
    off_stack = f". {code.header.stem}_advance keeps the arrays off the stack"
    return bool(large) * (
        f"{code.header.name} needs {' and '.join(large)}, which is much for a microcontroller; "
        "give a set fewer rows (optctl design --flash KB, max_rows or with_few_rows), or shorten "
        f"any horizon{in_float}{off_stack * bool(code.stack_bytes)}"
    )


def _flattened(module: Module) -> list[Module]:
    return [*(one for part in module.parts for one in _flattened(part)), module]


def _checked_prefix(prefix: str) -> str:
    is_name = isinstance(prefix, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,47}", prefix)
    if not is_name or _STANDARD_HEADERS.fullmatch(prefix.lower()):
        raise InputError(
            f"the prefix {prefix!r:.60} will not do in C; give up to 48 letters, digits and "
            "underscores, starting with a letter, and not the name of a standard header"
        )
    return prefix
