"""A name for the source that a block's machine code was made from."""

import hashlib
import sys
from functools import cache
from pathlib import Path

from ._block import Block, is_kernel, layout_of


@cache
def stamp_of(cls: type) -> str:
    """Return a digest of a class's layout, and of every file whose kernels it can reach.

    numba notices a change only in a function's own file, though it compiles in what that calls.
    """
    modules = [base.__module__ for base in cls.__mro__[:-1]]
    for module in modules:  # the list grows
        modules += [name for name in _sources(module) if name not in modules]
    files = [getattr(sys.modules.get(module), "__file__", None) for module in sorted(set(modules))]
    paths = [*map(Path, filter(None, files)), Path(__file__).with_name("_numba_types.py")]
    layout = layout_of(cls)
    text = f"{cls.__module__} {layout.kinds} {layout.kernels} {list(map(_digest, paths))}"
    return hashlib.sha256(text.encode()).hexdigest()[:12]


@cache
def _sources(module: str) -> frozenset[str]:
    """Return the modules of the kernels and of the classes of blocks that a module names."""
    values = list(getattr(sys.modules.get(module), "__dict__", {}).values())
    classes = [value for value in values if type(value) is type and issubclass(value, Block)]
    return frozenset(value.__module__ for value in [*classes, *filter(is_kernel, values)])


@cache
def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else ""
