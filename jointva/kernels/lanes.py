"""The pack: one number for each of eight subjects, held in a vector register.

A subject's matrices are too small to vectorise, so the kernels vectorise across subjects. They
read as scalar code, with ``where`` in place of a branch. LLVM splits a pack on narrower machines.

Kernels can use these on packs, and a plain number may stand for a pack in all of them:

    + - * /             but no unary minus or power: write -1.0 * x and x * x
    < <= > >=           which give one or zero in each lane, so that a product means "and"
    where(c, yes, no)   yes in the lanes where c is not zero, and no in the others
    splat(x)            the number x in every lane
    exp, log, sqrt, magnitude (the absolute value), at_most(x, limit), at_least(x, limit)
    mills_ratio(x)      the standard normal's upper tail over its density, for x >= 0
    lane_sum(x)         the sum over the lanes, as a plain number

The rest of this file teaches them to numba. A function that takes a ``builder`` emits LLVM instructions at compile
time. Arguments of numba's callbacks have no annotations where numba reads their signatures.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model, type_callable

LANES = 8

Pack: TypeAlias = Any

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_FUSE = ("contract",)  # lets LLVM fuse a multiplication with an addition

# The polynomial in t = (x - 5) / (x + 5) that equals x + 1 times Mills' ratio at the 24 Chebyshev points of [-1, 1]
_MILLS_COEFFICIENTS = [
    1.1568486282918946, -0.2294875382521129, 0.07778159886873764, 0.02507217930161715,
    -0.06617760077909461, 0.06150504584074597, -0.03802659218586716, 0.016348231274349995,
    -0.0042012903289861386, 1.9530682704042314e-05, 0.00045704392266072, -0.00013437445842160464,
    -2.4805835828998953e-05, 2.2710081536644496e-05, -1.7633721137504215e-07, -3.2780889332747656e-06,
    3.2054886338682205e-07, 4.92889412763629e-07, -6.589393318333421e-08, -7.821049220473805e-08,
    9.094218432472913e-09, 1.1281645525139734e-08, -7.077031841982677e-10, -9.99802240829343e-10,
]  # fmt: skip


class PackType(types.Type):
    """numba's type for a pack."""

    def __init__(self) -> None:
        super().__init__(name="pack")


pack = PackType()


@register_model(PackType)
class _PackModel(models.PrimitiveModel):
    """Tells numba to hold a pack as an LLVM vector of doubles."""

    def __init__(self, manager: Any, front_type: PackType) -> None:
        super().__init__(manager, front_type, _DOUBLES)


def _doubles(value: float) -> ir.Constant:
    """Returns a constant with this float in every lane."""
    return ir.Constant(_DOUBLES, [value] * LANES)


def _integers(value: int) -> ir.Constant:
    """Returns a constant with this integer in every lane."""
    return ir.Constant(_INTEGERS, [value] * LANES)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    """Emits the vector whose lane i is lane ``order[i]`` of the one given."""
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), LANES), order))


@lower_cast(types.Number, PackType)
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    """Emits the cast from a number to a pack that has it in every lane."""
    number = context.cast(builder, value, source, types.float64)
    return _shuffle(builder, builder.insert_element(_doubles(0.0), number, ir.IntType(32)(0)), [0] * LANES)


def _define_operator(function: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Defines a binary operator for two packs, and for a pack and a number in either order."""

    @type_callable(function)
    def typing(context: Any) -> Any:
        def typer(a, b):  # type: ignore[no-untyped-def]  # numba folds arguments by this signature
            if pack in (a, b) and all(isinstance(kind, PackType | types.Number) for kind in (a, b)):
                return pack
            return None

        return typer

    def lowering(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left = context.cast(builder, args[0], signature.args[0], pack)
        right = context.cast(builder, args[1], signature.args[1], pack)
        return emit(builder, left, right)

    for operands in ((PackType, PackType), (PackType, types.Number), (types.Number, PackType)):
        lower_builtin(function, *operands)(lowering)


def _arithmetic(instruction: str) -> Callable[..., Any]:
    """Returns the emitter of one of LLVM's arithmetic instructions."""
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSE)


def _comparison(symbol: str) -> Callable[..., Any]:
    """Returns the emitter of a comparison, which gives one or zero in each lane, and zero for NaN."""
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), _doubles(1.0), _doubles(0.0))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _arithmetic(_instruction))
    _define_operator(getattr(operator, f"i{_name}"), _arithmetic(_instruction))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _define_operator(getattr(operator, _name), _comparison(_symbol))


def _unary(emit: Callable[..., Any], returns: Any = pack) -> Any:
    """Turns an emitter into a function of one pack that kernels can call."""

    def typing(context, x):  # type: ignore[no-untyped-def]
        return returns(pack), lambda context, builder, signature, args: emit(builder, *args)

    typing.__name__ = emit.__name__
    return intrinsic(typing)


def _binary(emit: Callable[..., Any]) -> Any:
    """Turns an emitter into a function of two packs that kernels can call."""

    def typing(context, x, y):  # type: ignore[no-untyped-def]
        return pack(pack, pack), lambda context, builder, signature, args: emit(builder, *args)

    typing.__name__ = emit.__name__
    return intrinsic(typing)


def _call_llvm(builder: Any, name: str, x: Any) -> Any:
    """Emits a call to one of LLVM's built-in functions of a vector."""
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64"), [x])


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """Emits a b + c, as one instruction where the processor has it."""
    return builder.fadd(builder.fmul(a, b, flags=_FUSE), c, flags=_FUSE)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Emits a polynomial by Horner's rule. The constant is the first coefficient."""
    total = _doubles(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = _multiply_add(builder, total, x, _doubles(coefficient))
    return total


def _at_most(builder: Any, x: Any, limit: Any) -> Any:
    """Emits the smaller of x and the limit. An x that is NaN stays so."""
    return builder.select(builder.fcmp_ordered(">", x, limit), limit, x)


def _at_least(builder: Any, x: Any, limit: Any) -> Any:
    """Emits the larger of x and the limit. An x that is NaN stays so."""
    return builder.select(builder.fcmp_ordered("<", x, limit), limit, x)


def _exp(builder: Any, x: Any) -> Any:
    """Emits exp(x) as 2^n exp(r), with |r| <= log(2) / 2.

    It saturates at x = -300 and 300, so that squares stay finite and normal.
    """
    x = _at_least(builder, _at_most(builder, x, _doubles(300.0)), _doubles(-300.0))
    rounder = _doubles(1.5 * 2.0**52 + 1023)  # leaves n's biased exponent in the low bits
    shifted = _multiply_add(builder, x, _doubles(1 / math.log(2)), rounder)
    n = builder.fsub(shifted, rounder)
    # log(2) comes in two parts, so that r keeps its digits.
    r = _multiply_add(builder, n, _doubles(-6.93147180369123816490e-01), x)
    r = _multiply_add(builder, n, _doubles(-1.90821492927058770002e-10), r)
    power = builder.bitcast(builder.shl(builder.bitcast(shifted, _INTEGERS), _integers(52)), _DOUBLES)
    return builder.fmul(_polynomial(builder, r, [1 / math.factorial(k) for k in range(13)]), power)


def _log(builder: Any, x: Any) -> Any:
    """Emits log(x) as n log(2) + 2 artanh((f - 1) / (f + 1)), for x = 2^n f with f near one.

    The result is NaN unless x is positive and finite.
    """
    bits = builder.bitcast(x, _INTEGERS)
    n = builder.ashr(builder.sub(bits, _integers(0x3FE6A09E667F3BCD)), _integers(52))  # the bits of sqrt(1/2)
    f = builder.bitcast(builder.sub(bits, builder.shl(n, _integers(52))), _DOUBLES)
    s = builder.fdiv(builder.fsub(f, _doubles(1.0)), builder.fadd(f, _doubles(1.0)))
    series = builder.fmul(s, _polynomial(builder, builder.fmul(s, s), [2 / (2 * k + 1) for k in range(11)]))
    result = _multiply_add(builder, builder.sitofp(n, _DOUBLES), _doubles(math.log(2)), series)
    valid = builder.and_(builder.fcmp_ordered(">", x, _doubles(0.0)), builder.fcmp_ordered("<", x, _doubles(math.inf)))
    return builder.select(valid, result, _doubles(math.nan))


def _mills_ratio(builder: Any, x: Any) -> Any:
    """Emits Mills' ratio for x >= 0, to about the last digit."""
    t = builder.fdiv(builder.fsub(x, _doubles(5.0)), builder.fadd(x, _doubles(5.0)))
    return builder.fdiv(_polynomial(builder, t, _MILLS_COEFFICIENTS), builder.fadd(x, _doubles(1.0)))


def _lane_sum(builder: Any, x: Any) -> Any:
    """Emits the sum over the lanes, added pairwise in a fixed order."""
    for distance in (4, 2, 1):
        x = builder.fadd(x, _shuffle(builder, x, [lane ^ distance for lane in range(LANES)]))
    return builder.extract_element(x, ir.IntType(32)(0))


def _splat(builder: Any, x: Any) -> Any:
    """Emits nothing, since the cast of the argument to a pack does the work."""
    return x


def _sqrt(builder: Any, x: Any) -> Any:
    """Emits the square root in each lane."""
    return _call_llvm(builder, "sqrt", x)


def _magnitude(builder: Any, x: Any) -> Any:
    """Emits the absolute value in each lane."""
    return _call_llvm(builder, "fabs", x)


splat = _unary(_splat)
sqrt = _unary(_sqrt)
magnitude = _unary(_magnitude)
exp = _unary(_exp)
log = _unary(_log)
mills_ratio = _unary(_mills_ratio)
lane_sum = _unary(_lane_sum, types.float64)
at_most = _binary(_at_most)
at_least = _binary(_at_least)


@intrinsic
def where(context, condition, yes, no):  # type: ignore[no-untyped-def]
    """Returns ``yes`` in the lanes where the condition is neither zero nor NaN, and ``no`` in the others.

    Both are computed, but a NaN in the one that is not chosen does no harm.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("!=", args[0], _doubles(0.0)), args[1], args[2])

    return pack(pack, pack, pack), emit
