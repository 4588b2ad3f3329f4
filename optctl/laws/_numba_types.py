"""What numba needs to know of blocks and their arrays.

A block is a pointer and an array is a pointer with its sizes, so neither type depends on a value
or a size. A block's kernel is called through its class's table. Each kernel is therefore compiled
and cached once, whatever it is later wired to, and an exception passes through all of them.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, imputils
from numba.core.typeconv import Conversion
from numba.core.typing import templates
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ._block import ARRAYS, SCALARS, Kind, layout_of, signature_of
from ._stamp import stamp_of

_CELL = ir.IntType(64)
_CLASSES: dict[str, type] = {}
_NUMBERS = {"float": types.float64, "int": types.int64, "bool": types.boolean}


class BlockType(types.Type):
    """A block. The name changes with its source, so that stale machine code is never loaded."""

    def can_convert_to(self, context: Any, other: Any) -> Any:
        is_base = (
            isinstance(other, BlockType) and _CLASSES[other.name] in _CLASSES[self.name].__mro__
        )
        return Conversion.safe if is_base else None


class ArrayType(types.IterableType):
    """A vector, a matrix or a list of blocks. It has no negative indices and no strides."""

    def __init__(self, item: Any, dimensions: int = 1) -> None:
        self.item, self.dimensions = item, dimensions
        super().__init__(f"{item}[{dimensions}]")

    @property
    def iterator_type(self) -> Any:
        return _Iterator(self)


class _Iterator(types.SimpleIteratorType):
    def __init__(self, array: ArrayType) -> None:
        self.array = array
        super().__init__(f"iterator of {array}", array.item)


class _Callable(types.Callable):
    """A block's kernel, at a place in its table; or a callback; or a routine."""

    def __init__(self, word: str, result: Any, arguments: tuple[Any, ...], place: int = 0) -> None:
        self.word, self.result, self.arguments, self.place = word, result, arguments, place
        super().__init__(f"{word} {place} {arguments} -> {result}")

    def get_call_type(self, context: Any, args: Any, kws: Any) -> Any:
        pairs = zip(args, self.arguments, strict=False)
        if kws or len(args) != len(self.arguments):
            return None
        is_fit = all(context.can_convert(*pair) is not None for pair in pairs)
        return templates.signature(self.result, *self.arguments, recvr=self) if is_fit else None

    def get_call_signatures(self) -> tuple[list[Any], bool]:
        return [templates.signature(self.result, *self.arguments)], False

    def get_impl_key(self, sig: Any) -> Any:
        return _Callable


def numba_type(kind: Kind) -> Any:
    """Return numba's type for a kind of field, argument or result."""
    if kind.block:
        name = f"{kind.block.__name__}_{stamp_of(kind.block)}"
        _CLASSES[name] = kind.block
        return BlockType(name) if kind.word == "block" else ArrayType(BlockType(name))
    if kind.word in ARRAYS:
        item = types.int64 if kind.word == "integers" else types.float64
        return ArrayType(item, ARRAYS[kind.word][1])
    if kind.word == "callback":
        return _Callable("callback", types.int64, ())
    if kind.word == "routine":
        return _Callable("routine", types.none, (ArrayType(types.float64),) * 3)
    return _NUMBERS.get(kind.word, types.none)


@register_model(BlockType)
@register_model(_Callable)
class _AddressModel(models.PrimitiveModel):
    def __init__(self, manager: Any, own: Any) -> None:
        super().__init__(manager, own, _CELL)


@register_model(ArrayType)
class _ArrayModel(models.StructModel):
    def __init__(self, manager: Any, own: Any) -> None:
        data = ("data", types.CPointer(own.item))
        super().__init__(manager, own, [data, ("rows", types.int64), ("columns", types.int64)])


@register_model(_Iterator)
class _IteratorModel(models.StructModel):
    def __init__(self, manager: Any, own: Any) -> None:
        members = [("array", own.array), ("index", types.EphemeralPointer(types.int64))]
        super().__init__(manager, own, members)


@templates.infer_getattr
class _Attributes(templates.AttributeTemplate):
    key = BlockType

    def generic_resolve(self, block: Any, name: str) -> Any:
        cls = _CLASSES[block.name]
        layout = layout_of(cls)
        if name not in layout.kernels:
            return numba_type(layout.kinds[name]) if name in layout.kinds else None
        arguments, result = signature_of(getattr(cls, name))
        given = tuple(map(numba_type, arguments.values()))
        return _Callable("kernel", numba_type(result), given, layout.kernels[name])


def _cell(builder: Any, address: Any, cell: Any, held: Any = _CELL) -> Any:
    cells = builder.inttoptr(address, _CELL.as_pointer())
    place = _CELL(cell) if isinstance(cell, int) else cell
    return builder.bitcast(builder.gep(cells, [place]), held.as_pointer())


def _fixed(builder: Any, address: Any, cell: Any, held: Any = _CELL) -> Any:
    """Load a cell that no kernel changes. Knowing that, LLVM can use SIMD in the loops."""
    value = builder.load(_cell(builder, address, cell, held))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@imputils.lower_getattr_generic(BlockType)
def _get_field(context: Any, builder: Any, block: Any, address: Any, name: str) -> Any:
    layout = layout_of(_CLASSES[block.name])
    if name in layout.kernels:
        return address
    kind, cell = layout.kinds[name], layout.cells[name]
    own = numba_type(kind)
    if kind.word == "bool":
        return builder.icmp_signed("!=", builder.load(_cell(builder, address, cell)), _CELL(0))
    if kind.word in SCALARS:
        return builder.load(_cell(builder, address, cell, context.get_value_type(own)))
    if not isinstance(own, ArrayType):
        return _fixed(builder, address, cell)
    parts = enumerate(context.get_value_type(own).elements, start=cell)
    return cgutils.make_anonymous_struct(builder, [_fixed(builder, address, *p) for p in parts])


@imputils.lower_setattr_generic(BlockType)
def _set_field(context: Any, builder: Any, sig: Any, args: Any, name: str) -> None:
    layout = layout_of(_CLASSES[sig.args[0].name])
    kind = layout.kinds[name]
    if not (kind.is_state and kind.word in SCALARS):
        raise TypeError(f"a kernel can set only a number that is marked as State, and not {name}")
    value = context.cast(builder, args[1], sig.args[1], _NUMBERS[kind.word])
    value = builder.zext(value, _CELL) if kind.word == "bool" else value
    builder.store(value, _cell(builder, args[0], layout.cells[name], value.type))


def _call_kernel(context: Any, builder: Any, place: Any, sig: Any, args: Any) -> Any:
    convention, given = context.call_conv, (types.int64, *sig.args[1:])
    pointer = convention.get_function_type(sig.return_type, given).as_pointer()
    code = builder.inttoptr(_fixed(builder, _fixed(builder, args[0], 0), place), pointer)
    status, result = convention.call_function(builder, code, sig.return_type, given, args)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


@lower_builtin(_Callable, _Callable, types.VarArg(types.Any))
def _call(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    callee = sig.args[0]
    if callee.word == "kernel":
        return _call_kernel(context, builder, callee.place, sig, args)
    if callee.word == "routine":
        vectors = [builder.extract_value(vector, 0) for vector in args[1:]]
        pointer = ir.FunctionType(ir.VoidType(), [v.type for v in vectors]).as_pointer()
        builder.call(builder.inttoptr(args[0], pointer), vectors)
        return context.get_dummy_value()
    python = context.get_python_api(builder)
    result = python.call_function_objargs(builder.inttoptr(args[0], python.pyobj), [])
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
        context.call_conv.return_exc(builder)
    number = cgutils.alloca_once_value(builder, _CELL(0))
    with builder.if_then(builder.icmp_unsigned("!=", result, python.borrow_none())):
        builder.store(python.long_as_longlong(result), number)
    python.decref(result)
    return builder.load(number)


@intrinsic
def call_at(typing_context: Any, address: Any, place: Any) -> Any:
    """Call the kernel at a place in the table of the block at an address, with no arguments."""

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return _call_kernel(context, builder, args[1], types.int64(types.int64), args[:1])

    return types.int64(types.int64, types.int64), generate


def _indexing(array: Any, index: Any) -> Any:
    """Return the types of an index and of what it picks; None if that is no index here."""
    if not isinstance(array, ArrayType):
        return None
    if isinstance(index, types.Integer):
        return types.int64, array.item if array.dimensions == 1 else ArrayType(array.item)
    if isinstance(index, types.SliceType) and array.dimensions == 1 and not index.has_step:
        return types.slice2_type, array
    is_pair = isinstance(index, types.BaseTuple) and len(index) == array.dimensions == 2
    if is_pair and all(isinstance(part, types.Integer) for part in index):
        return types.UniTuple(types.int64, 2), array.item
    return None


@type_callable(operator.getitem)
def _type_get_item(context: Any) -> Any:
    return lambda array, index: (found := _indexing(array, index)) and found[1](array, found[0])


@type_callable(operator.setitem)
def _type_set_item(context: Any) -> Any:
    def typer(array: Any, index: Any, value: Any) -> Any:
        found = _indexing(array, index)
        is_number = found and isinstance(found[1], types.Number)
        return types.none(array, *found) if is_number else None

    return typer


@type_callable(len)
def _type_len(context: Any) -> Any:
    return lambda array: types.int64 if isinstance(array, ArrayType) else None


@type_callable(bool)
def _type_is_set(context: Any) -> Any:
    return lambda block: types.boolean if isinstance(block, BlockType) else None


def _check(context: Any, builder: Any, index: Any, end: Any, relation: str = ">=") -> None:
    if context.enable_boundscheck:
        with cgutils.if_unlikely(builder, builder.icmp_unsigned(relation, index, end)):
            message = "a kernel has used an index outside its array"
            context.call_conv.return_user_exc(builder, IndexError, (message,))


def _entry(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    """Return the pointer to an entry of an array, or to the start of a matrix's row."""
    data, rows, columns = cgutils.unpack_tuple(builder, args[0], 3)
    is_pair = isinstance(sig.args[1], types.BaseTuple)
    i, j = cgutils.unpack_tuple(builder, args[1], 2) if is_pair else (args[1], _CELL(0))
    _check(context, builder, i, rows)
    if is_pair:
        _check(context, builder, j, columns)
    offset = builder.add(builder.mul(i, columns), j) if sig.args[0].dimensions == 2 else i
    return builder.gep(data, [offset], inbounds=True)


@lower_builtin(operator.getitem, ArrayType, types.Any)
def _get_item(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    data, rows, size = cgutils.unpack_tuple(builder, args[0], 3)
    if isinstance(sig.args[1], types.SliceType):
        start, stop, _ = cgutils.unpack_tuple(builder, args[1], 3)
        stop = builder.select(builder.icmp_signed("<", stop, rows), stop, rows)
        _check(context, builder, start, stop, ">")
        first, size = builder.gep(data, [start]), builder.sub(stop, start)
    else:
        first = _entry(context, builder, sig, args)
    if isinstance(sig.return_type, ArrayType):
        return cgutils.make_anonymous_struct(builder, [first, size, size])
    return builder.load(first)


@lower_builtin(operator.setitem, ArrayType, types.Any, types.Any)
def _set_item(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    builder.store(args[2], _entry(context, builder, sig, args))
    return context.get_dummy_value()


@lower_builtin(len, ArrayType)
def _len(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return builder.extract_value(args[0], 1)


@imputils.lower_cast(BlockType, BlockType)
def _as_base(context: Any, builder: Any, own: Any, base: Any, address: Any) -> Any:
    return address


@lower_builtin(bool, BlockType)
def _is_set(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return builder.icmp_signed("!=", args[0], _CELL(0))


@lower_builtin("getiter", ArrayType)
def _iterate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    index = cgutils.alloca_once_value(builder, _CELL(0))
    return cgutils.make_anonymous_struct(builder, [args[0], index])


@lower_builtin("iternext", _Iterator)
@imputils.iternext_impl(imputils.RefType.UNTRACKED)
def _next(context: Any, builder: Any, sig: Any, args: Any, result: Any) -> None:
    array, counter = cgutils.unpack_tuple(builder, args[0], 2)
    data, rows, _ = cgutils.unpack_tuple(builder, array, 3)
    index = builder.load(counter)
    is_left = builder.icmp_signed("<", index, rows)
    result.set_valid(is_left)
    with builder.if_then(is_left):
        result.yield_(builder.load(builder.gep(data, [index])))
        builder.store(builder.add(index, _CELL(1)), counter)
