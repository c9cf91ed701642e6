"""Emits the two C functions through which a kernel is called.

``unpack(arguments, words)`` checks a Python tuple of arguments, and describes each `Leaf` of it in 64-bit words. It
returns zero, or else the number of the first leaf that has the wrong type, counting from one.

``run(words, state)`` runs the kernel on those words. It touches no Python object, so any thread can call it. ``state``
is the thread's own: first its arena, and then the address and length of a pickled error, if ``run`` returns nonzero.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock

from ..arguments import SCRATCH, ArrayOf
from .signatures import Kind, Leaf, Signature, fields_of, is_record, leaves_of
from .translation import translatable, whole_module, without_garbage_collection

# The words of a thread's state
ARENA_START, ARENA_END, ERROR_ADDRESS, ERROR_LENGTH = range(4)
STATE_WORDS = 16  # so that two threads' states share no cache line

_WORD = ir.IntType(64)
_INT = ir.IntType(32)
_BYTE = ir.IntType(8)
_DOUBLE = ir.DoubleType()
_POINTER = _BYTE.as_pointer()
_WORDS = _WORD.as_pointer()

# Python's Py_buffer, the positions of some of its fields, and the flags PyBUF_C_CONTIGUOUS | PyBUF_FORMAT
_BUFFER = ir.LiteralStructType([_POINTER, _POINTER, _WORD, _WORD, _INT, _INT, _POINTER, _WORDS, *[_POINTER] * 3])
_DATA, _ITEM_SIZE, _NDIM, _FORMAT, _SHAPE = 0, 3, 5, 6, 7
_BUFFER_FLAGS = 0x38 | 0x04
_FORMAT_CODES = {"float64": "dd", "int64": "lq"}  # a 64-bit integer is C's long or long long, by system
# A format may begin by naming this machine's byte order. It does for an array that Dask has left at an odd address.
_NATIVE_PREFIXES = "=<" if sys.byteorder == "little" else "=>"


def _numba_type(kind: Kind) -> Any:
    """Returns numba's type for an argument."""
    if kind == SCRATCH:
        return types.Array(types.int64, 1, "C")
    if isinstance(kind, ArrayOf):
        return types.Array(getattr(types, kind.dtype), kind.ndim, "C")
    if is_record(kind):
        return types.BaseTuple.from_types([_numba_type(field) for field in fields_of(kind).values()], kind)
    return {int: types.int64, float: types.float64, None: types.none}[kind]


def _call_python(builder: Any, name: str, returns: Any, *arguments: Any) -> Any:
    """Emits a call to a function of Python's C interface."""
    function_type = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), arguments)


def _define_array_reader(module: ir.Module) -> ir.Function:
    """Defines read(array, ndim, code, other code, words), which writes an array's address and shape if it fits."""
    function = ir.Function(module, ir.FunctionType(ir.IntType(1), [_POINTER, _INT, _BYTE, _BYTE, _WORDS]), "read_array")
    function.attributes.add("noinline")
    array, ndim, code, other_code, words = function.args
    builder = ir.IRBuilder(function.append_basic_block())
    view = builder.alloca(_BUFFER)
    failed = _call_python(builder, "PyObject_GetBuffer", _INT, array, view, _INT(_BUFFER_FLAGS))
    with builder.if_then(builder.icmp_signed("!=", failed, _INT(0))):
        builder.ret(cgutils.false_bit)

    def field(position: int) -> Any:
        return builder.load(cgutils.gep_inbounds(builder, view, 0, position))

    def is_either(byte: Any, first: Any, second: Any) -> Any:
        return builder.or_(builder.icmp_signed("==", byte, first), builder.icmp_signed("==", byte, second))

    has_prefix = is_either(builder.load(field(_FORMAT)), *(_BYTE(ord(prefix)) for prefix in _NATIVE_PREFIXES))
    format_code = builder.load(builder.gep(field(_FORMAT), [builder.zext(has_prefix, _WORD)]))
    fits = is_either(format_code, code, other_code)
    fits = builder.and_(fits, builder.icmp_signed("==", field(_ITEM_SIZE), _WORD(8)))
    fits = builder.and_(fits, builder.icmp_signed("==", field(_NDIM), ndim))
    with builder.if_then(fits):
        builder.store(builder.ptrtoint(field(_DATA), _WORD), words)
        cgutils.memcpy(builder, builder.gep(words, [_WORD(1)]), field(_SHAPE), builder.sext(ndim, _WORD))
    _call_python(builder, "PyBuffer_Release", ir.VoidType(), view)  # the caller keeps the array alive
    builder.ret(fits)
    return function


def _define_unpack(module: ir.Module, leaves: list[Leaf]) -> None:
    """Defines ``unpack``. It leaves no Python error set."""
    read_array = _define_array_reader(module)
    function = ir.Function(module, ir.FunctionType(_INT, [_POINTER, _WORDS]), "unpack")
    arguments, words = function.args
    builder = ir.IRBuilder(function.append_basic_block())

    def require(condition: Any, number: int) -> None:
        with builder.if_then(builder.not_(condition), likely=False):
            _call_python(builder, "PyErr_Clear", ir.VoidType())
            builder.ret(_INT(number))

    for number, leaf in enumerate(leaves, start=1):
        value = arguments
        for index in leaf.path:
            value = _call_python(builder, "PyTuple_GetItem", _POINTER, value, _WORD(index))
            require(cgutils.is_not_null(builder, value), number)

        if isinstance(leaf.kind, ArrayOf):
            codes = [_BYTE(ord(code)) for code in _FORMAT_CODES[leaf.kind.dtype]]
            require(builder.call(read_array, [value, _INT(leaf.kind.ndim), *codes, words]), number)
        else:
            name, number_type = ("PyLong_AsLongLong", _WORD) if leaf.kind is int else ("PyFloat_AsDouble", _DOUBLE)
            builder.store(builder.bitcast(_call_python(builder, name, number_type, value), _WORD), words)
            require(cgutils.is_null(builder, _call_python(builder, "PyErr_Occurred", _POINTER)), number)
        words = builder.gep(words, [_WORD(leaf.n_words)])
    builder.ret(_INT(0))


def _make_array(context: Any, builder: Any, kind: Kind, address: Any, shape: list[Any]) -> Any:
    """Emits one of numba's arrays, which views contiguous memory."""
    array = context.make_array(_numba_type(kind))(context, builder)
    strides = [_WORD(8)]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(address, array.data.type)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=_WORD(8), meminfo=None)
    return array._getvalue()  # noqa: SLF001


def _make_argument(context: Any, builder: Any, kind: Kind, words: Iterator[Any], state: Any) -> Any:
    """Emits an argument of the kernel, from the next of the words."""
    if kind is None:
        return context.get_dummy_value()
    if kind == SCRATCH:
        return _make_array(context, builder, kind, builder.ptrtoint(state, _WORD), [_WORD(2)])
    if isinstance(kind, ArrayOf):
        address = next(words)
        return _make_array(context, builder, kind, address, [next(words) for _ in range(kind.ndim)])
    if is_record(kind):
        fields = [_make_argument(context, builder, field, words, state) for field in fields_of(kind).values()]
        return context.make_tuple(builder, _numba_type(kind), fields)
    return builder.bitcast(next(words), _WORD if kind is int else _DOUBLE)


def _define_run(module: ir.Module, compiled: Any, signature: Signature, n_words: int) -> None:
    """Defines ``run``, for numba's result of translating the kernel."""
    context = compiled.target_context
    function = ir.Function(module, ir.FunctionType(_INT, [_WORDS, _WORDS]), "run")
    word_address, state = function.args
    builder = ir.IRBuilder(function.append_basic_block())
    words = (builder.load(builder.gep(word_address, [_WORD(index)])) for index in range(n_words))
    arguments = [_make_argument(context, builder, kind, words, state) for kind in signature]

    kernel = context.declare_function(module, compiled.fndesc)
    status, _ = context.call_conv.call_function(builder, kernel, types.none, compiled.signature.args, arguments)
    with builder.if_then(status.is_user_exc):
        error = builder.load(status.excinfoptr)
        address = builder.ptrtoint(builder.extract_value(error, 0), _WORD)
        length = builder.sext(builder.extract_value(error, 1), _WORD)
        builder.store(address, builder.gep(state, [_WORD(ERROR_ADDRESS)]))
        builder.store(length, builder.gep(state, [_WORD(ERROR_LENGTH)]))
    builder.ret(builder.zext(status.is_error, _INT))


@global_compiler_lock
def translate_kernel(function: Callable[..., None], signature: Signature, options: dict[str, Any]) -> llvm.ModuleRef:
    """Returns a module, not yet optimised, in which only ``unpack`` and ``run`` can be seen from outside."""
    dispatcher = translatable(function, **options)
    argument_types = tuple(_numba_type(kind) for kind in signature)
    with without_garbage_collection():
        dispatcher.compile(types.none(*argument_types))
    compiled = dispatcher.overloads[argument_types]

    leaves = list(leaves_of(function, signature))
    interface = compiled.target_context.create_module("interface")
    _define_unpack(interface, leaves)
    _define_run(interface, compiled, signature, sum(leaf.n_words for leaf in leaves))

    module = llvm.parse_assembly(str(interface))
    module.link_in(whole_module(compiled.library))
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name not in ("unpack", "run"):
            value.linkage = "internal"
    module.verify()
    return module
