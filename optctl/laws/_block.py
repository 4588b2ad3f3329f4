"""Blocks: named constants, named state, and the kernels that work on them."""

import types
import typing
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, Self, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from optctl._core.errors import InputError

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])

Vector: TypeAlias = Annotated[NDArray[np.float64], "vector"]
Matrix: TypeAlias = Annotated[NDArray[np.float64], "matrix"]
Integers: TypeAlias = Annotated[NDArray[np.int64], "integers"]
State: TypeAlias = Annotated[T, "state"]
# A Python function of no arguments. A kernel gets the integer that it returns, or else 0.
Callback: TypeAlias = Annotated[Callable[[], Any], "callback"]
# Machine code that takes three vectors, as an object with an `address`.
Routine: TypeAlias = Annotated[Any, "routine"]

SINGLE = False  # a kernel reads this as true where it is printed as C in float
ARRAYS = {"vector": (np.float64, 1), "matrix": (np.float64, 2), "integers": (np.int64, 1)}
SCALARS = ("float", "int", "bool")


def kernel(function: Function) -> Function:
    """Mark a function, or a method of a `Block`, as written in the kernel subset of Python.

    It stays a Python function. A law runs it as machine code, and `export_c` prints it as C.
    There, tests of constants are decided, and its docstring and comments become the comments.
    """
    vars(function)["is_kernel"] = True
    return function


def is_kernel(value: Any) -> bool:
    """Return whether a value is a function that `kernel` has marked."""
    return isinstance(value, types.FunctionType) and "is_kernel" in vars(value)


@dataclass(frozen=True)
class Kind:
    """What an annotation says: a word such as `vector`, and the class of a block or of a list's."""

    word: str
    block: Any = None
    is_state: bool = False
    is_optional: bool = False


def kind_of(annotation: Any) -> Kind | None:
    """Return the kind of an annotation, or None if kernels cannot use such a value."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        words = [word for word in arguments[1:] if word != "state"]
        kind = Kind(words[0]) if words else kind_of(arguments[0])
        return kind and Kind(kind.word, kind.block, "state" in arguments[1:])
    if annotation in (float, int, bool, type(None)):
        return Kind(annotation.__name__)
    if origin in (list, types.UnionType, typing.Union) and _is_block(arguments[0]):
        is_list = origin is list
        return Kind("blocks" if is_list else "block", arguments[0], is_optional=not is_list)
    return Kind("block", annotation) if _is_block(annotation) else None


def _is_block(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, Block)


@cache
def signature_of(function: Callable[..., Any]) -> tuple[dict[str, Kind], Kind]:
    """Return the kinds of a kernel's arguments, without `self`, and that of its result."""
    hints, code = typing.get_type_hints(function, include_extras=True), function.__code__
    names = [name for name in code.co_varnames[: code.co_argcount] if name != "self"]
    kinds = {name: kind for name in [*names, "return"] if (kind := kind_of(hints.get(name)))}
    if missing := [name for name in [*names, "return"] if name not in kinds]:
        raise InputError(
            f"annotate {missing[0]!r} in the kernel {function.__qualname__} as float, int, bool, "
            "Vector, Matrix, Integers or a class of Block, or a result as None"
        )
    result = kinds.pop("return")
    return kinds, result


@dataclass(frozen=True)
class Layout:
    """Where machine code finds a class's fields and kernels. A subclass only appends to both.

    A block is a row of 64-bit cells, the first of which points to `code`. An array takes three
    cells (its address, rows and columns), as does a list of blocks, and anything else takes one.
    """

    kinds: dict[str, Kind]
    cells: dict[str, int]
    size: int
    kernels: dict[str, int]
    code: NDArray[np.int64]


@cache
def layout_of(cls: type) -> Layout:
    """Return the layout of a class of `Block`."""
    hints = typing.get_type_hints(cls, include_extras=True)
    kinds = {name: kind for name, hint in hints.items() if (kind := kind_of(hint))}
    cells, size = {}, 1
    for name, kind in kinds.items():
        cells[name] = size
        size += 3 if kind.word in (*ARRAYS, "blocks") else 1
        if kind.word in SCALARS:
            if isinstance(vars(cls).get(name), int | float):
                raise InputError(f"set {name} in {cls.__name__}.__init__; a field has no default")
            setattr(cls, name, _scalar(kind.word, cells[name]))
    marked = (name for base in cls.__mro__[::-1] for name, v in vars(base).items() if is_kernel(v))
    kernels = {name: place for place, name in enumerate(dict.fromkeys(marked))}
    for name in kernels:
        if not is_kernel(getattr(cls, name)):
            raise InputError(f"{cls.__name__}.{name} replaces a kernel; mark it with @kernel")
    return Layout(kinds, cells, size, kernels, np.zeros(len(kernels), np.int64))


def _scalar(word: str, cell: int) -> property:
    """Return the attribute for a number that lives in a cell, where machine code changes it."""
    if word == "float":
        return property(lambda block: block._reals[cell])
    convert = int if word == "int" else bool
    return property(lambda block: convert(block._cells.item(cell)))


class Block:
    """Named constants and named state, with the kernels that work on them.

    Declare each field by an annotation in the class: `float`, `int`, `bool`, `Vector`, `Matrix`,
    `Integers`, another class of `Block`, or a list of such blocks. What a kernel changes is marked
    as in `State[Vector]`. A part may be optional, as in `Lookup | None`; test it with `if`.
    Set the fields in `__init__`, or pass them by name; an array is copied.
    The values and the sizes of the fields are data, so changing them compiles nothing again.

    Examples:
        >>> class Counter(Block):
        ...     stride: int
        ...     total: State[int]
        ...     @kernel
        ...     def count(self) -> int:
        ...         self.total += self.stride
        ...         return self.total
        >>> counter = Counter(stride=2)
        >>> counter.count(), counter.count()
        (2, 4)
    """

    def __new__(cls, *arguments: Any, **fields: Any) -> Self:
        block, layout = super().__new__(cls), layout_of(cast(Any, cls))
        cells = np.zeros(layout.size, np.int64)
        cells[0] = layout.code.ctypes.data
        own = vars(block)
        own.update(_layout=layout, _cells=cells, _reals=cells.view(np.float64), _lists={})
        own["_address"] = cells.ctypes.data
        for name, kind in layout.kinds.items():
            if kind.word in ARRAYS:
                own[name] = np.zeros((0,) * ARRAYS[kind.word][1], ARRAYS[kind.word][0])
            elif kind.word not in SCALARS:
                own[name] = [] if kind.word == "blocks" else None
        return block

    def __init__(self, **fields: Any) -> None:
        for name, value in fields.items():
            if name not in self._layout.kinds:
                raise InputError(f"{type(self).__name__} has no field {name!r}; annotate it")
            setattr(self, name, value)

    _layout: Layout
    _cells: NDArray[np.int64]
    _reals: NDArray[np.float64]
    _lists: dict[str, NDArray[np.int64]]
    _address: Any
    # If set, it returns the block that stands in for this one in C, which cannot call Python.
    for_c: Any = None
    for_float: Any = None  # likewise, for C in float alone

    def __setattr__(self, name: str, value: Any) -> None:
        kind, own = self._layout.kinds.get(name), vars(self)
        if kind is None:
            own[name] = value
            return
        cell = self._layout.cells[name]
        if kind.word in SCALARS:
            (self._reals if kind.word == "float" else self._cells)[cell] = value
        elif kind.word in ARRAYS:
            dtype, dimensions = ARRAYS[kind.word]
            array = np.array(value, dtype, order="C")
            if array.ndim != dimensions:
                raise InputError(f"{name} is a {kind.word}, but got the shape {array.shape}")
            own[name] = self._point(cell, array)
        elif kind.word == "blocks":
            own[name] = [_checked(part, kind, name) for part in value]
            addresses = np.array([part._address for part in own[name]], np.int64)
            self._lists[name] = self._point(cell, addresses)
        else:
            own[name] = value
            self._cells[cell] = 0 if value is None else _address(value, kind, name)

    def _point(self, cell: int, array: Any) -> Any:
        self._cells[cell : cell + 3] = array.ctypes.data, len(array), array.shape[-1]
        return array

    def __getstate__(self) -> dict[str, Any]:
        placed = ("_layout", "_cells", "_reals", "_lists", "_address")
        others = {name: value for name, value in vars(self).items() if name not in placed}
        return others | {name: getattr(self, name) for name in self._layout.kinds}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name, value)


def _checked(part: Any, kind: Kind, name: str) -> Any:
    if not isinstance(part, kind.block):
        raise InputError(f"{name} must be a {kind.block.__name__}, but is a {type(part).__name__}")
    return part


def _address(value: Any, kind: Kind, name: str) -> int:
    if kind.word == "block":
        return int(_checked(value, kind, name)._address)
    return id(value) if kind.word == "callback" else int(value.address)


def blocks_in(block: Block) -> Iterator[Block]:
    """Yield a block and all that it holds. A part that is needed and was not set is an error."""
    yield block
    for name, kind in block._layout.kinds.items():
        value = vars(block).get(name)
        if kind.word in ("block", "callback") and value is None and not kind.is_optional:
            raise InputError(f"{type(block).__name__}.{name} was not set; set it in __init__")
        if kind.block and value:
            for part in value if kind.word == "blocks" else [value]:
                yield from blocks_in(part)
