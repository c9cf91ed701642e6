"""Blocks: bare row-major views of packs or numbers, and the arena that lends them memory.

Unlike numba's arrays they count no references and wrap no indices, so they compile and run
faster. ``NUMBA_BOUNDSCHECK=1`` checks every index.
"""

import operator
from typing import Any, TypeAlias

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, make_attribute_wrapper, models, register_model, type_callable

from .lanes import pack
from .records import LANES

Arena: TypeAlias = Any  # two integers: the next free address and the end
Vector: TypeAlias = Any
Matrix: TypeAlias = Any
Table: TypeAlias = Any  # a block of integers

_WORD = ir.IntType(64)


class ArenaFullError(Exception):
    """The caller is to try again with more scratch memory."""


class BlockType(types.Type):
    def __init__(self, item: Any, ndim: int) -> None:
        self.item, self.ndim = item, ndim
        super().__init__(name=f"block({item}, {ndim})")


@register_model(BlockType)
class _BlockModel(models.StructModel):
    def __init__(self, manager: Any, kind: BlockType) -> None:
        members = [("data", types.CPointer(kind.item)), ("shape", types.UniTuple(types.int64, kind.ndim))]
        super().__init__(manager, kind, members)


make_attribute_wrapper(BlockType, "shape", "shape")


def _make(context: Any, builder: Any, kind: BlockType, data: Any, shape: list[Any]) -> Any:
    struct = context.get_value_type(kind)
    block = builder.insert_value(struct(ir.Undefined), builder.bitcast(data, struct.elements[0]), 0)
    return builder.insert_value(block, cgutils.pack_array(builder, shape), 1)


def _open(builder: Any, block: Any) -> tuple[Any, list[Any]]:
    return builder.extract_value(block, 0), cgutils.unpack_tuple(builder, builder.extract_value(block, 1))


def _require(context: Any, builder: Any, condition: Any, error: type[Exception]) -> None:
    with builder.if_then(builder.not_(condition), likely=False):
        context.call_conv.return_user_exc(builder, error, ())


def _check(context: Any, builder: Any, value: Any, relation: str, limit: Any) -> None:
    if config.BOUNDSCHECK:
        _require(context, builder, builder.icmp_unsigned(relation, value, limit), IndexError)


def _advance(builder: Any, data: Any, shape: list[Any], indices: list[Any]) -> Any:
    offset = indices[0]
    for axis in range(1, len(shape)):
        offset = builder.mul(offset, shape[axis])
        if axis < len(indices):
            offset = builder.add(offset, indices[axis])
    return builder.gep(data, [offset], inbounds=True)


def _locate(context: Any, builder: Any, block: Any, index_type: Any, index: Any) -> tuple[Any, list[Any]]:
    """The address that an index points at, and the shape left over."""
    data, shape = _open(builder, block)
    if isinstance(index_type, types.SliceType):  # both ends are always written out
        start, stop = builder.extract_value(index, 0), builder.extract_value(index, 1)
        _check(context, builder, start, "<=", stop)
        _check(context, builder, stop, "<=", shape[0])
        return _advance(builder, data, shape, [start]), [builder.sub(stop, start), *shape[1:]]
    indices = cgutils.unpack_tuple(builder, index) if isinstance(index_type, types.BaseTuple) else [index]
    for position, size in zip(indices, shape, strict=False):
        _check(context, builder, position, "<", size)
    return _advance(builder, data, shape, indices), shape[len(indices) :]


def _indexed(block: Any, index: Any) -> Any:
    if not isinstance(block, BlockType):
        return None
    if isinstance(index, types.SliceType):
        return block
    left = block.ndim - (len(index) if isinstance(index, types.BaseTuple) else 1)
    return BlockType(block.item, left) if left else block.item


type_callable(operator.getitem)(lambda context: lambda block, index: _indexed(block, index))
type_callable(operator.setitem)(lambda context: lambda block, index, value: _indexed(block, index) and types.none)
type_callable(len)(lambda context: lambda block: types.int64 if isinstance(block, BlockType) else None)


@lower_builtin(operator.getitem, BlockType, types.Any)
def _get(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    address, shape = _locate(context, builder, args[0], signature.args[1], args[1])
    return _make(context, builder, signature.return_type, address, shape) if shape else builder.load(address, align=8)


@lower_builtin(operator.setitem, BlockType, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    address, _ = _locate(context, builder, args[0], signature.args[1], args[1])
    builder.store(context.cast(builder, args[2], signature.args[2], signature.args[0].item), address, align=8)
    return context.get_dummy_value()


@lower_builtin(len, BlockType)
def _length(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return _open(builder, args[0])[1][0]


def _view(context: Any, builder: Any, source: Any, kind: BlockType, value: Any) -> Any:
    array = context.make_array(source)(context, builder, value)
    return _make(context, builder, kind, array.data, cgutils.unpack_tuple(builder, array.shape)[: kind.ndim])


@intrinsic
def numbers(context, array):  # type: ignore[no-untyped-def]
    """A contiguous array as a block of its own numbers."""
    kind = BlockType(array.dtype, array.ndim)
    return kind(array), lambda context, builder, signature, args: _view(context, builder, array, kind, args[0])


@intrinsic
def blocks(context, record):  # type: ignore[no-untyped-def]
    """A record of contiguous arrays as blocks; the last axis of each float array holds the lanes."""
    if record == types.none:
        return record(record), lambda context, builder, signature, args: args[0]
    kinds = [BlockType(pack, a.ndim - 1) if a.dtype == types.float64 else BlockType(a.dtype, a.ndim) for a in record]
    result = types.BaseTuple.from_types(kinds, record.instance_class)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        fields = zip(record, kinds, cgutils.unpack_tuple(builder, args[0]), strict=True)
        return context.make_tuple(builder, result, [_view(context, builder, *field) for field in fields])

    return result(record), emit


@intrinsic
def as_matrix(context, vector, rows, columns):  # type: ignore[no-untyped-def]
    kind = BlockType(vector.item, 2)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data, shape = _open(builder, args[0])
        _check(context, builder, builder.mul(args[1], args[2]), "<=", shape[0])
        return _make(context, builder, kind, data, list(args[1:]))

    return kind(vector, types.int64, types.int64), emit


@intrinsic
def as_vector(context, matrix):  # type: ignore[no-untyped-def]
    kind = BlockType(matrix.item, 1)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data, shape = _open(builder, args[0])
        return _make(context, builder, kind, data, [builder.mul(*shape)])

    return kind(matrix), emit


def _allocator(ndim: int, cleared: bool) -> Any:
    kind = BlockType(pack, ndim)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        cursor, shape = _open(builder, args[0])[0], list(args[1:])
        size = builder.mul(shape[0] if ndim == 1 else builder.mul(*shape), _WORD(8 * LANES))
        start = builder.load(cursor)
        end = builder.add(start, size)
        limit = builder.load(builder.gep(cursor, [_WORD(1)]))
        _require(context, builder, builder.icmp_unsigned("<=", end, limit), ArenaFullError)
        builder.store(end, cursor)
        data = builder.inttoptr(start, cgutils.voidptr_t)
        if cleared:
            cgutils.memset(builder, data, size, 0)
        return _make(context, builder, kind, data, shape)

    def vector(context, arena, size):  # type: ignore[no-untyped-def]
        return kind(arena, types.int64), emit

    def matrix(context, arena, rows, columns):  # type: ignore[no-untyped-def]
        return kind(arena, types.int64, types.int64), emit

    return intrinsic(vector if ndim == 1 else matrix)


# To free what was taken after a point, restore ``arena[0]`` to its value there.
new_vector = _allocator(1, cleared=False)
new_matrix = _allocator(2, cleared=False)
zero_vector = _allocator(1, cleared=True)
zero_matrix = _allocator(2, cleared=True)


@intrinsic
def take_ticket(context, counter):  # type: ignore[no-untyped-def]
    """The next number of a counter that threads share."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", _open(builder, args[0])[0], _WORD(1), "monotonic")

    return types.int64(counter), emit
