"""Reads an entry point's annotations, which are explained in kernels/arguments.py."""

import inspect
import itertools
from collections.abc import Callable, Iterator
from typing import Annotated, Any, NamedTuple, TypeAlias, get_args, get_origin

from ..arguments import SCRATCH, ArrayOf

Kind: TypeAlias = Any  # int, float, None, an ArrayOf, SCRATCH, or a record's class
Signature: TypeAlias = tuple[Kind, ...]


class Leaf(NamedTuple):
    """A number or an array among the arguments."""

    path: tuple[int, ...]  # the argument's position, and then the field's if it is a record
    name: str
    kind: Kind

    @property
    def n_words(self) -> int:
        """How many 64-bit words describe it: a number itself, or an array's address and shape."""
        return 1 + self.kind.ndim if isinstance(self.kind, ArrayOf) else 1


def is_record(kind: Kind) -> bool:
    """Returns whether a kind is a NamedTuple's class."""
    return isinstance(kind, type) and issubclass(kind, tuple)


def _kinds_of(annotation: Any) -> list[Kind]:
    """Returns the kinds that an annotation allows: one, or a record and None."""
    if get_origin(annotation) is Annotated:
        return [get_args(annotation)[1]]
    if annotation in (int, float) or is_record(annotation):
        return [annotation]
    if len(get_args(annotation)) == 2 and get_args(annotation)[1] is type(None):
        return [*_kinds_of(get_args(annotation)[0]), None]
    raise TypeError(f"A kernel cannot take {annotation}. Annotate it with a type from jointva/kernels/arguments.py.")


def fields_of(record: Any) -> dict[str, Kind]:
    """Returns the kind of each of a record's fields, in their order."""
    return {name: _kinds_of(annotation)[0] for name, annotation in record.__annotations__.items()}


def signatures_of(function: Callable[..., None]) -> list[Signature]:
    """Returns each combination of kinds for which an entry point is compiled."""
    parameters = inspect.signature(function).parameters.values()
    return list(itertools.product(*(_kinds_of(parameter.annotation) for parameter in parameters)))


def leaves_of(function: Callable[..., None], signature: Signature) -> Iterator[Leaf]:
    """Yields the numbers and arrays that a caller passes, in order."""
    names = inspect.signature(function).parameters
    for position, (name, kind) in enumerate(zip(names, signature, strict=True)):
        if is_record(kind):
            for index, (field, field_kind) in enumerate(fields_of(kind).items()):
                yield Leaf((position, index), f"{name}.{field}", field_kind)
        elif kind not in (None, SCRATCH):
            yield Leaf((position,), name, kind)
