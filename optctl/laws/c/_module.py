"""A header and a source file under construction: their names, constants, state and functions."""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from optctl._core.arrays import count
from optctl.laws import Block

from ._footprint import code_bytes, deepest_calls
from ._text import (
    WIDTH,
    comment,
    described,
    folded,
    identifiers,
    initializer,
    literal,
    without_comments,
)

_HEADER = """\
{top}
#ifndef {guard}
#define {guard}

{includes}#ifdef __cplusplus
extern "C" {{
#endif

{body}

#ifdef __cplusplus
}}
#endif

#endif
"""
_OF_MATH = re.compile(
    r"\b(sqrt|exp|expm1|log|log1p|pow|a?(sin|cos|tan)[h2]?|erf|fmod|floor|ceil|hypot|copysign)f?\("
)


@dataclass(frozen=True)
class Definition:
    """A constant or a function of the source, or a member of the state."""

    name: str
    text: str
    size: int = 0


class Module:
    """The C of one block and of all that it holds, except what the modules in `parts` print.

    Only what the exported functions reach is written.

    Attributes:
        summary: The lines of the header's first comment.
        declarations: What the header declares, by name.
        has_state: Whether the caller keeps the state for the functions that are printed next; if
            not, it lives on the stack for one call.
        cost: The most multiplications and divisions of any exported function.
    """

    def __init__(self, prefix: str, real: str, root: Block, parts: Sequence["Module"] = ()) -> None:
        self.prefix, self.real, self.root, self.parts = prefix, real, root, list(parts)
        self.number_size = 4 if real == "float" else 8
        self.summary: list[str] = []
        self.macros: dict[str, int] = {}
        self.declarations: dict[str, str] = {}
        self.has_state, self.cost = True, np.zeros(2, int)
        self._definitions: dict[Any, Definition] = {}
        self._members: dict[Any, Definition] = {}
        self._names: dict[int, str] = {}
        self._name(root, "")

    def _name(self, block: Block, name: str) -> None:
        if id(block) in self._names or self.path_to(block):
            return
        self._names[id(block)] = name
        stem = "" if name in ("", "law") else f"{name}_"
        for field, kind in block._layout.kinds.items():
            value = getattr(block, field)
            if kind.word == "blocks":
                for i, part in enumerate(value, start=1):
                    self._name(part, f"{stem}{field.removesuffix('s')}{i}")
            elif kind.word == "block" and value:
                self._name(value, stem + field)

    def path_to(self, block: Block) -> list["Module"]:
        """Return the modules from this one down to that which prints a block; none if none does."""
        if id(block) in self._names:
            return [self]
        return next(([self, *path] for part in self.parts if (path := part.path_to(block))), [])

    def name_of(self, block: Block, field: str) -> str:
        """Return the name that a block's constant or kernel would like to have."""
        return f"{self.path_to(block)[-1]._names[id(block)] or self.prefix}_{field}"

    def member(self, block: Block, field: str) -> str:
        """Return the expression for a block's state, and make room for that."""
        *_, owner = path = self.path_to(block)
        key, value = (id(block), field), getattr(block, field)
        if key not in owner._members:
            wanted = self.name_of(block, field).removeprefix("law_")
            name = _unused(safe(wanted), owner._members)
            declared, size = self._declared(name, value)
            text = "\n".join([*comment(described(type(block), field)), f"{declared};"])
            owner._members[key] = Definition(name, textwrap.indent(text, "    "), size)
        nested = "".join(f"{part.prefix}_part." for part in path[1:])
        return f"state->{nested}{owner._members[key].name}"

    def constant(self, wanted: str, value: Any, what: str = "", notes: Sequence[str] = ()) -> str:
        """Return the name of a constant, and define it."""
        key = (wanted, id(value) if isinstance(value, np.ndarray) else value)
        if key not in self._definitions:
            name = _unused(wanted, self._definitions)
            declared, size = self._declared(name, value)
            if isinstance(value, int):
                text, size = f"enum {{ {name} = {value} }};", 0
            elif isinstance(value, float):
                text = f"static const {declared} = {literal(value, self.real)};"
            else:
                text = f"static const {declared} = {initializer(value, self.real, notes)};"
            self._definitions[key] = Definition(name, "\n".join([*comment(what), text]), size)
        return self._definitions[key].name

    def function(self, wanted: str, head: str, body: str, what: str, is_exported: bool) -> str:
        """Return the name of a function, and define it. `head` has `{}` in place of the name."""
        key = (wanted, head, body)
        if key not in self._definitions:
            name = _unused(wanted, self._definitions)
            lines = [*comment(what), "static " * (not is_exported) + head.format(name)]
            lines[-1] = folded(lines[-1])
            self._definitions[key] = Definition(name, "\n".join([*lines, "{", body, "}"]))
            if is_exported:
                self.declarations[name] = "\n".join(lines) + ";"
        return self._definitions[key].name

    def _declared(self, name: str, value: Any) -> tuple[str, int]:
        is_real = np.asarray(value).dtype == float
        shape = "".join(f"[{length}]" for length in np.shape(value))
        size = np.size(value) * (self.number_size if is_real else 4)
        return f"{self.real if is_real else 'int'} {name}{shape}", size

    def _reached(self) -> list[Definition]:
        """Return the definitions that the exported functions need: constants first."""
        needed, kept = set(self.declarations), list[Definition]()
        for definition in reversed(self._definitions.values()):  # callers follow what they call
            if definition.name in needed:
                kept.insert(0, definition)
                needed |= identifiers(definition.text) if definition.text[-1] == "}" else set()
        return sorted(kept, key=lambda definition: definition.text[-1] == "}")

    @property
    def constant_bytes(self) -> int:
        """The size of the constants, with those of the parts."""
        own = sum(definition.size for definition in self._reached())
        return own + sum(part.constant_bytes for part in self.parts)

    @property
    def struct_bytes(self) -> int:
        """The size of the state, with that of the parts."""
        size = sum(member.size for member in self._struct())
        return -(-size // self.number_size) * self.number_size

    @property
    def flash_bytes(self) -> int:
        """The size of the constants and an estimate of the code, with those of the parts."""
        own = code_bytes(self._functions().values(), self.number_size)
        own += sum(definition.size for definition in self._reached())
        return own + sum(part.flash_bytes for part in self.parts)

    @property
    def frame_bytes(self) -> int:
        """An estimate of the stack that the deepest call takes, if the caller keeps the state."""
        return max(self._depths().values())

    def _functions(self) -> dict[str, str]:
        return {one.name: one.text for one in self._reached() if one.text[-1] == "}"}

    def _depths(self) -> dict[str, int]:
        outside = {name: size for part in self.parts for name, size in part._depths().items()}
        return deepest_calls(self._functions(), self.number_size, outside)

    def _struct(self) -> list[Definition]:
        """Return the members of the state in an order that needs no padding between them."""
        parts = [
            Definition("", f"    {part.prefix}_state {part.prefix}_part;", part.struct_bytes)
            for part in self.parts
        ]
        own = self._members.values()
        return parts + sorted(own, key=lambda member: "int" in identifiers(member.text))

    def files(self) -> tuple[str, str]:
        """Return the header and the source."""
        on_stack = f" {self.prefix}_step keeps the state on the stack too."
        cost = (
            f"Flash: {self.constant_bytes} bytes of constants, and about {self.flash_bytes} with "
            f"the code. RAM: {self.struct_bytes} bytes of state. Stack: about {self.frame_bytes} "
            f"bytes.{on_stack * bool(self.struct_bytes and not self.has_state)} "
            "A call takes at most "
            f"{count(self.cost[0], 'multiplication')}, about as many additions, and "
            f"{count(self.cost[1], 'division')}. Nothing is allocated, and every loop has a "
            "fixed bound. Do not compile with -ffast-math, which removes the checks for NaN."
        )
        lines = [*self.summary, "", *textwrap.wrap(cost, WIDTH - 3), "", "Written by optctl."]
        upper, members = self.prefix.upper(), "\n".join(one.text for one in self._struct())
        body = [
            "\n".join(f"#define {upper}_{name} {size}" for name, size in self.macros.items()),
            f"typedef struct {{\n{members}\n}} {self.prefix}_state;" * bool(members),
            *self.declarations.values(),
        ]
        header = _HEADER.format(
            top="/* " + "\n".join(f" * {line}".rstrip() for line in lines)[3:] + "\n */",
            guard=f"{upper}_H",
            includes="".join(f'#include "{part.prefix}.h"\n\n' for part in self.parts),
            body="\n\n".join(filter(None, body)),
        )
        code = "\n\n".join(definition.text for definition in self._reached())
        needs_math = bool(_OF_MATH.search(without_comments(code)))
        includes = "#include <float.h>\n" + "#include <math.h>\n" * needs_math
        return header, f'#include "{self.prefix}.h"\n\n{includes}\n{code}\n'


def safe(name: str) -> str:
    """Return a Python name as one that C and C++ allow."""
    reserved = (
        "auto bool case char const default delete do double enum extern float goto inline int long "
        "new operator private public register restrict short signed sizeof state static struct "
        "switch template this typedef union unsigned void volatile"
    )
    plain = "pass" if name == "_" else re.sub(r"[^A-Za-z0-9_]", "x", name).lstrip("_")
    return f"{plain}_" if plain in reserved.split() else plain


def _unused(wanted: str, taken: dict[Any, Definition]) -> str:
    names = {definition.name for definition in taken.values()}
    choices = [wanted, *(f"{wanted}_{i + 2}" for i in range(len(names)))]
    return next(name for name in choices if name not in names)
