"""The pieces of text that every exported C file is made of."""

import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from string import Template

import numpy as np
from numpy.typing import ArrayLike

from optctl._core.arrays import Array, count
from optctl._core.errors import InputError
from optctl._core.names import join_label

_WIDTH = 100

FINITE = """
/* Whether no value is NaN or infinite. */
static int all_finite(const $real values[], int count)
{
    for (int i = 0; i < count; i++) {
        if (!(values[i] >= -$largest && values[i] <= $largest)) return 0;
    }
    return 1;
}
"""


def comment_text(text: str) -> str:
    """Return a user's text as printable ASCII that cannot end, open or extend a C comment."""
    printable = " ".join(text.split())[:200].encode("unicode_escape").decode()
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=[*/])|(?<=\?)(?=\?)|(?<=\\)$", " .", printable)


def listing(array: str, names: Sequence[str], units: Mapping[str, str]) -> list[str]:
    """Return the lines that say what each entry of an array is."""
    labels = (comment_text(join_label(name, units.get(name))) for name in names)
    return [f"  {array}[{i}]  {label}" for i, label in enumerate(labels)]


@dataclass
class Module:
    """A header and a source file under construction, with their counts.

    Text that is added may use `$real`, `$prefix`, `$PREFIX` and `$largest`. Lines between
    `#if $name` and `#endif` are written only if that value is true. Users' text goes only into
    `summary` and the notes of `matrix`, where nothing is substituted.
    """

    prefix: str
    real: str
    summary: list[str] = field(default_factory=list)
    includes: list[str] = field(default_factory=list)
    declarations: list[str] = field(default_factory=list)
    definitions: list[str] = field(default_factory=list)
    constant_bytes: int = 0
    state_bytes: int = 0
    stack_bytes: int = 0
    multiplications: int = 0
    divisions: int = 0
    margin: float = 0.0

    @property
    def size(self) -> int:
        """The bytes of one number."""
        return 4 if self.real == "float" else 8

    def declare(self, text: str, **values: object) -> None:
        """Add text to the header."""
        self.declarations.append(self._filled(text, values))

    def define(self, text: str, **values: object) -> None:
        """Add text to the source."""
        self.definitions.append(self._filled(text, values))

    def counts(self, **numbers: int) -> None:
        """Add a macro `PREFIX_NAME` to the header for each size."""
        self.declare("\n".join(f"#define ${{PREFIX}}_{k} {n}" for k, n in numbers.items()))

    def literal(self, value: float) -> str:
        """Return the shortest constant that gives the number; infinity is the largest one."""
        if np.isinf(value):
            return self._filled("-$largest" if value < 0 else "$largest", {})
        if self.real == "double":
            return repr(float(value) + 0.0)
        if abs(value) > float(np.finfo(np.float32).max):
            raise InputError(f"{value:g} is too large for a float; export it in double")
        return f"{np.float32(value if abs(value) >= np.finfo(np.float32).tiny else 0.0)!s}f"

    def vector(self, name: str, values: ArrayLike, what: str) -> None:
        """Add a constant array. C has no empty arrays, so one of those gets a zero."""
        items = [self.literal(value) for value in np.ravel(values).tolist() or [0.0]]
        self._array(f"{self.real} {name}[{len(items)}]", _wrapped(items), what)
        self.constant_bytes += self.size * len(items)

    def integers(self, name: str, values: Iterable[int], what: str) -> None:
        """Add a constant array of indices."""
        items = [int(value) for value in values] or [0]
        kind, size = ("unsigned short", 2) if max(items) < 2**16 else ("unsigned long", 4)
        self._array(f"{kind} {name}[{len(items)}]", _wrapped(map(str, items)), what)
        self.constant_bytes += size * len(items)

    def matrix(self, name: str, values: Array, what: str, notes: Sequence[str] = ()) -> None:
        """Add a constant matrix. A note is written above each row at which it changes."""
        lines = []
        for i, row in enumerate(values.tolist()):
            if notes and (i == 0 or notes[i] != notes[i - 1]):
                lines.append(f"    /* {comment_text(notes[i])} */")
            lines.append(_wrapped(map(self.literal, row), "    {", "     ").rstrip(",") + "},")
        rows, columns = values.shape
        self._array(f"{self.real} {name}[{rows}][{columns}]", "\n".join(lines), what)
        self.constant_bytes += self.size * values.size

    def product(self, name: str, values: Array, what: str) -> int:
        """Add `name(in, out)`, which multiplies by a matrix. Return its multiplications."""
        rows, columns = np.nonzero(values)
        is_sparse = 2 * len(rows) < values.size
        if is_sparse:
            starts = np.searchsorted(rows, np.arange(len(values) + 1))
            self.vector(f"{name}_value", values[rows, columns], f"{what}: its nonzero entries")
            self.integers(f"{name}_column", columns, "The column of each")
            self.integers(f"{name}_start", starts, "The first of each row")
            loop = f"long k = {name}_start[i]; k < (long){name}_start[i + 1]; k++"
            term = f"{name}_value[k] * in[{name}_column[k]]"
        else:
            self.matrix(f"{name}_matrix", values, what)
            loop, term = f"int j = 0; j < {values.shape[1]}; j++", f"{name}_matrix[i][j] * in[j]"
        self.define(_PRODUCT, name=name, rows=len(values), loop=loop, term=term)
        return len(rows) if is_sparse else values.size

    def files(self) -> tuple[str, str]:
        """Return the header and the source."""
        cost = (
            f"Memory: {self.constant_bytes} bytes of constants, {self.state_bytes} of state and "
            f"{self.stack_bytes} of arrays on the stack. A call takes at most "
            f"{count(self.multiplications, 'multiplication')}, about as many additions, and "
            f"{count(self.divisions, 'division')}. Nothing is allocated, and every loop has a "
            "fixed bound. Do not compile with -ffast-math, which removes the checks for NaN."
        )
        lines = [*self.summary, "", *textwrap.wrap(cost, _WIDTH - 3), "", "Written by optctl."]
        top = "/* " + "\n".join(f" * {line}".rstrip() for line in lines)[3:] + "\n */"
        body = "\n\n".join(self.declarations)
        includes = "\n".join(f'#include "{name}"' for name in self.includes)
        header = self._filled(_HEADER, {"top": top, "includes": includes, "body": body})
        include = f'#include "{self.prefix}.h"\n\n#include <float.h>'
        return header, "\n\n".join([include, *self.definitions]) + "\n"

    def _array(self, declaration: str, body: str, what: str) -> None:
        self.definitions.append(f"/* {what}. */\nstatic const {declaration} = {{\n{body}\n}};")

    def _filled(self, text: str, values: Mapping[str, object]) -> str:
        largest = "FLT_MAX" if self.real == "float" else "DBL_MAX"
        known = {"real": self.real, "prefix": self.prefix, "PREFIX": self.prefix.upper()}
        kept, conditions = [], []
        for line in text.lstrip("\n").removesuffix("\n").split("\n"):
            if line.startswith("#if $"):
                conditions.append(values[line.removeprefix("#if $")])
            elif line == "#endif" and conditions:
                conditions.pop()
            elif all(conditions):
                kept.append(line)
        return Template("\n".join(kept)).substitute(known, largest=largest, **values)


def _wrapped(items: Iterable[str], first: str = "    ", later: str = "    ") -> str:
    lines = [first]
    for item in items:
        if len(lines[-1]) + len(item) + 2 > _WIDTH:
            lines.append(later)
        lines[-1] += f"{item}, "
    return "\n".join(line.rstrip() for line in lines)


_HEADER = """
$top
#ifndef ${PREFIX}_H
#define ${PREFIX}_H

#if $includes
$includes

#endif
#ifdef __cplusplus
extern "C" {
#endif

$body

#ifdef __cplusplus
}
#endif

#endif

"""

_PRODUCT = """
static void $name(const $real in[], $real out[])
{
    for (int i = 0; i < $rows; i++) {
        $real sum = 0;
        for ($loop) {
            sum += $term;
        }
        out[i] = sum;
    }
}
"""
