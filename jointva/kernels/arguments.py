"""The types of the kernels' arguments. An entry point is compiled for the types in its annotations, and no others.

An argument is an ``int``, a ``float``, one of the arrays below, or a record (a NamedTuple) of those. Arrays must be
C-contiguous. An entry point with an argument of the type ``Record | None`` is compiled once for each case.
"""

from typing import Annotated, Any, NamedTuple, TypeAlias


class ArrayOf(NamedTuple):
    """The type of an array, as the compiler needs to know it."""

    dtype: str
    ndim: int

    def __str__(self) -> str:
        return f"a C-contiguous array of {self.dtype} with ndim={self.ndim}"


# The digit is the number of axes.
Integers1: TypeAlias = Annotated[Any, ArrayOf("int64", 1)]
Integers2: TypeAlias = Annotated[Any, ArrayOf("int64", 2)]
Integers3: TypeAlias = Annotated[Any, ArrayOf("int64", 3)]
Floats1: TypeAlias = Annotated[Any, ArrayOf("float64", 1)]
Floats2: TypeAlias = Annotated[Any, ArrayOf("float64", 2)]
Floats3: TypeAlias = Annotated[Any, ArrayOf("float64", 3)]

# Floats with one more axis, the last, which holds the lanes
Packs1: TypeAlias = Annotated[Any, ArrayOf("float64", 2)]
Packs2: TypeAlias = Annotated[Any, ArrayOf("float64", 3)]
Packs3: TypeAlias = Annotated[Any, ArrayOf("float64", 4)]

# An entry point's last argument, if it needs an arena. The caller leaves it out, and each thread is given its own.
SCRATCH = "scratch"
Scratch: TypeAlias = Annotated[Any, SCRATCH]
