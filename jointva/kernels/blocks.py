"""Blocks: bare row-major views of packs or numbers, and the arena that lends them memory.

Unlike numba's arrays they count no references and wrap no indices, so they compile and run
faster. ``NUMBA_BOUNDSCHECK=1`` checks every index.

A block has ``len`` and ``shape``. An index gives an entry or a row, and a slice gives a view. There are no negative
indices, and a slice must have both its ends written out, as in ``x[0:n]``.

The arena is a stack of scratch memory. ``new_vector``, ``zero_matrix`` and the like take from it. To free all that was
taken after a point, note ``mark = arena[0]`` there, and later set ``arena[0] = mark``.

A function below that takes a ``builder`` emits LLVM instructions at compile time.
"""

import operator
from typing import Any, TypeAlias

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, make_attribute_wrapper, models, register_model, type_callable

from .lanes import LANES, pack

Arena: TypeAlias = Any  # two integers: the next free address and the end
Vector: TypeAlias = Any  # a block of packs with one axis
Matrix: TypeAlias = Any  # and with two
Table: TypeAlias = Any  # a block of integers

_WORD = ir.IntType(64)


class ArenaFullError(Exception):
    """A kernel has run out of scratch memory. The caller is to try again with more."""


class BlockType(types.Type):
    """numba's type for a block with this type of entry and number of axes."""

    def __init__(self, item: Any, ndim: int) -> None:
        self.item = item
        self.ndim = ndim
        super().__init__(name=f"block({item}, {ndim})")


@register_model(BlockType)
class _BlockModel(models.StructModel):
    """Tells numba to hold a block as an address and a shape."""

    def __init__(self, manager: Any, kind: BlockType) -> None:
        members = [("data", types.CPointer(kind.item)), ("shape", types.UniTuple(types.int64, kind.ndim))]
        super().__init__(manager, kind, members)


make_attribute_wrapper(BlockType, "shape", "shape")


def _make_block(context: Any, builder: Any, kind: BlockType, data: Any, shape: list[Any]) -> Any:
    """Emits a block from an address and a shape."""
    struct = context.get_value_type(kind)
    block = builder.insert_value(struct(ir.Undefined), builder.bitcast(data, struct.elements[0]), 0)
    return builder.insert_value(block, cgutils.pack_array(builder, shape), 1)


def _unpack_block(builder: Any, block: Any) -> tuple[Any, list[Any]]:
    """Emits the reading of a block's address and shape."""
    data = builder.extract_value(block, 0)
    shape = cgutils.unpack_tuple(builder, builder.extract_value(block, 1))
    return data, shape


def _require(context: Any, builder: Any, condition: Any, error: type[Exception]) -> None:
    """Emits code that raises the error unless the condition holds."""
    with builder.if_then(builder.not_(condition), likely=False):
        context.call_conv.return_user_exc(builder, error, ())


def _check_bound(context: Any, builder: Any, value: Any, relation: str, limit: Any) -> None:
    """Emits a check on an index, if bounds are checked. It is unsigned, so a negative index fails too."""
    if config.BOUNDSCHECK:
        _require(context, builder, builder.icmp_unsigned(relation, value, limit), IndexError)


def _address_of(builder: Any, data: Any, shape: list[Any], indices: list[Any]) -> Any:
    """Emits the address of the entry or row that some leading indices point at."""
    offset = indices[0]
    for axis in range(1, len(shape)):
        offset = builder.mul(offset, shape[axis])
        if axis < len(indices):
            offset = builder.add(offset, indices[axis])
    return builder.gep(data, [offset], inbounds=True)


def _locate(context: Any, builder: Any, block: Any, index_type: Any, index: Any) -> tuple[Any, list[Any]]:
    """Emits the address that an index or a slice points at, and returns it with the shape left over."""
    data, shape = _unpack_block(builder, block)
    if isinstance(index_type, types.SliceType):  # both ends are always written out
        start = builder.extract_value(index, 0)
        stop = builder.extract_value(index, 1)
        _check_bound(context, builder, start, "<=", stop)
        _check_bound(context, builder, stop, "<=", shape[0])
        return _address_of(builder, data, shape, [start]), [builder.sub(stop, start), *shape[1:]]
    indices = cgutils.unpack_tuple(builder, index) if isinstance(index_type, types.BaseTuple) else [index]
    for axis, position in enumerate(indices):
        _check_bound(context, builder, position, "<", shape[axis])
    return _address_of(builder, data, shape, indices), shape[len(indices) :]


def _indexed_type(block: Any, index: Any) -> Any:
    """Returns the type of ``block[index]``, or None if that is not a block."""
    if not isinstance(block, BlockType):
        return None
    if isinstance(index, types.SliceType):
        return block
    n_indices = len(index) if isinstance(index, types.BaseTuple) else 1
    n_axes_left = block.ndim - n_indices
    return BlockType(block.item, n_axes_left) if n_axes_left else block.item


# The types of block[index], of block[index] = value and of len(block). None leaves a call to numba's other rules.
type_callable(operator.getitem)(lambda context: lambda block, index: _indexed_type(block, index))
type_callable(operator.setitem)(lambda context: lambda block, index, value: _indexed_type(block, index) and types.none)
type_callable(len)(lambda context: lambda block: types.int64 if isinstance(block, BlockType) else None)


@lower_builtin(operator.getitem, BlockType, types.Any)
def _get(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Emits ``block[index]``: a view while axes are left, and else the entry."""
    address, shape = _locate(context, builder, args[0], signature.args[1], args[1])
    if shape:
        return _make_block(context, builder, signature.return_type, address, shape)
    return builder.load(address, align=8)


@lower_builtin(operator.setitem, BlockType, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Emits ``block[index] = value``, for a single entry."""
    address, _ = _locate(context, builder, args[0], signature.args[1], args[1])
    builder.store(context.cast(builder, args[2], signature.args[2], signature.args[0].item), address, align=8)
    return context.get_dummy_value()


@lower_builtin(len, BlockType)
def _length(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Emits ``len(block)``."""
    _, shape = _unpack_block(builder, args[0])
    return shape[0]


def _view(context: Any, builder: Any, source: Any, kind: BlockType, value: Any) -> Any:
    """Emits a block that views one of numba's arrays. An axis of lanes is dropped from its shape."""
    array = context.make_array(source)(context, builder, value)
    return _make_block(context, builder, kind, array.data, cgutils.unpack_tuple(builder, array.shape)[: kind.ndim])


@intrinsic
def numbers(context, array):  # type: ignore[no-untyped-def]
    """Views a contiguous array as a block of plain numbers, without lanes."""
    kind = BlockType(array.dtype, array.ndim)
    return kind(array), lambda context, builder, signature, args: _view(context, builder, array, kind, args[0])


@intrinsic
def blocks(context, record):  # type: ignore[no-untyped-def]
    """Views a record of contiguous arrays as one of blocks. The last axis of each float array holds the lanes.

    None stays None.
    """
    if record == types.none:
        return record(record), lambda context, builder, signature, args: args[0]
    kinds = [BlockType(pack, a.ndim - 1) if a.dtype == types.float64 else BlockType(a.dtype, a.ndim) for a in record]
    result = types.BaseTuple.from_types(kinds, record.instance_class)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        fields = zip(record, kinds, cgutils.unpack_tuple(builder, args[0]), strict=True)
        views = [_view(context, builder, array_type, kind, array) for array_type, kind, array in fields]
        return context.make_tuple(builder, result, views)

    return result(record), emit


@intrinsic
def as_matrix(context, vector, rows, columns):  # type: ignore[no-untyped-def]
    """Views the start of a vector as a matrix, row after row."""
    kind = BlockType(vector.item, 2)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data, shape = _unpack_block(builder, args[0])
        _check_bound(context, builder, builder.mul(args[1], args[2]), "<=", shape[0])
        return _make_block(context, builder, kind, data, list(args[1:]))

    return kind(vector, types.int64, types.int64), emit


@intrinsic
def as_vector(context, matrix):  # type: ignore[no-untyped-def]
    """Views a matrix as one vector, row after row."""
    kind = BlockType(matrix.item, 1)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data, shape = _unpack_block(builder, args[0])
        return _make_block(context, builder, kind, data, [builder.mul(*shape)])

    return kind(matrix), emit


def _allocator(ndim: int, cleared: bool) -> Any:
    """Returns a function that takes a vector or a matrix of packs from the arena, and zeroes it if ``cleared``."""
    kind = BlockType(pack, ndim)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        cursor, _ = _unpack_block(builder, args[0])
        shape = list(args[1:])
        n_packs = shape[0] if ndim == 1 else builder.mul(shape[0], shape[1])
        size = builder.mul(n_packs, _WORD(8 * LANES))  # in bytes
        start = builder.load(cursor)
        end = builder.add(start, size)
        limit = builder.load(builder.gep(cursor, [_WORD(1)]))
        _require(context, builder, builder.icmp_unsigned("<=", end, limit), ArenaFullError)
        builder.store(end, cursor)
        data = builder.inttoptr(start, cgutils.voidptr_t)
        if cleared:
            cgutils.memset(builder, data, size, 0)
        return _make_block(context, builder, kind, data, shape)

    def vector(context, arena, size):  # type: ignore[no-untyped-def]
        return kind(arena, types.int64), emit

    def matrix(context, arena, rows, columns):  # type: ignore[no-untyped-def]
        return kind(arena, types.int64, types.int64), emit

    return intrinsic(vector if ndim == 1 else matrix)


# Kernels call these as new_vector(arena, size) and new_matrix(arena, rows, columns).
new_vector = _allocator(1, cleared=False)
new_matrix = _allocator(2, cleared=False)
zero_vector = _allocator(1, cleared=True)
zero_matrix = _allocator(2, cleared=True)


@intrinsic
def take_ticket(context, counter):  # type: ignore[no-untyped-def]
    """Returns the next number of a counter that threads share, so that no two of them get the same."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, _ = _unpack_block(builder, args[0])
        return builder.atomic_rmw("add", address, _WORD(1), "monotonic")

    return types.int64(counter), emit
