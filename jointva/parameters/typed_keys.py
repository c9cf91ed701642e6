"""Finds the parameters that a user means by a key, which may be typed from memory or copied from R's output."""

import re
from collections.abc import Mapping, Sequence
from itertools import product

from ..formula.associations import ASSOCIATIONS
from ..formula.marker_names import markers_called
from ..formula.spelling import plain_spelling
from .names import Key

# Matches a column's number or level, such as [2] or [T.male], if there is one. A level may itself hold brackets, so
# the match stops only at the "]:" that comes before the next factor of a product.
_COLUMN_SUFFIX = r"(?:\[(?:(?!\]:).)*\])?"
_INTERCEPT_OF_R = re.compile(r"(?<!\w)\(Intercept\)")  # but not the brackets of sd(Intercept)


def _split_outside_brackets(text: str, separator: str) -> list[str]:
    """Splits text at each ``separator``, a single character, that no brackets enclose."""
    pieces = [""]
    depth = 0
    for character in text:
        if character == separator and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += character
        depth += (character in "([{") - (character in ")]}")
    return pieces


def _spellings_of_factor(factor: str, whole_terms: bool) -> set[str]:
    """Returns the ways to type one factor of a column's name. For sex[T.male] they include R's sexmale."""
    variable = _split_outside_brackets(factor, "[")[0]
    if variable == factor:
        return {factor, f"{factor}TRUE"}  # as R names a logical column
    level = factor[len(variable) + 1 : -1].removeprefix("T.")
    spellings = {factor, f"{variable}[{level}]", f"{variable}{level}"}
    if level == "True":
        spellings.add(f"{variable}TRUE")
    return spellings | {variable} if whole_terms else spellings


def _is_typed_loosely(typed: str, column: str, whole_terms: bool) -> bool:
    """Tells whether a term names a column, in any spelling and order of its factors. Both are in plain spelling."""
    if typed == column:
        return True
    untaken = _split_outside_brackets(typed, ":")
    for factor in _split_outside_brackets(column, ":"):
        spellings = _spellings_of_factor(factor, whole_terms).intersection(untaken)
        if not spellings:
            return False
        untaken.remove(max(spellings, key=len))
    return not untaken


def _is_typed_exactly(typed: str, column: str, whole_terms: bool) -> bool:
    """Tells whether a term is a column's name, or with ``whole_terms`` that name without levels or numbers."""
    if not whole_terms:
        return typed == column
    pattern = ":".join(re.escape(factor) + _COLUMN_SUFFIX for factor in typed.split(":"))
    return re.fullmatch(pattern, column, re.DOTALL) is not None


def _plain_term(term: str, marker_spellings: Mapping[str, Sequence[str]]) -> str:
    """Returns a typed term in plain spelling, with each association's marker called by its own name."""
    term = _INTERCEPT_OF_R.sub("Intercept", plain_spelling(term))
    for marker, spellings in marker_spellings.items():
        for spelling in spellings:
            if f"({spelling}" in term and markers_called(spelling, marker_spellings) == [marker]:
                for function, end in product(ASSOCIATIONS, "),"):  # a lag or a window follows a comma
                    term = term.replace(f"{function}({spelling}{end}", f"{function}({plain_spelling(marker)}{end}")
    return term


def _plain_keys(key: Key) -> list[Key]:
    """Returns a key in plain spelling, and a correlation also with its two variables swapped."""
    submodel = key[0].replace(", ", ",")
    term = plain_spelling(key[1])
    if not term.startswith("cor("):
        return [(submodel, term)]
    variables = _split_outside_brackets(term.removeprefix("cor(").removesuffix(")"), ",")
    swapped = (",".join(submodel.split(",")[::-1]), f"cor({','.join(variables[::-1])})")
    return [(submodel, term), swapped]


def keys_meant(
    label: object, keys: Sequence[Key], marker_spellings: Mapping[str, Sequence[str]], whole_terms: bool = False
) -> list[Key]:
    """Returns those of the keys that a (submodel, term), or a term alone, names.

    The label is first taken as it stands, and only if that finds nothing is its spelling disregarded.
    ``marker_spellings`` has what else stands for each marker, by its name. With ``whole_terms``, a term without its
    levels or column numbers names all its columns.
    """
    if isinstance(label, str):
        submodel = None
        term = label
    elif isinstance(label, tuple) and len(label) == 2 and all(isinstance(name, str) for name in label):
        submodel, term = label
    else:
        return []

    in_submodel = [key for key in keys if submodel in (None, key[0])]
    found = [key for key in in_submodel if _is_typed_exactly(term, key[1], whole_terms)]
    if found:
        return found

    if submodel is not None:
        markers = [] if in_submodel else markers_called(submodel, marker_spellings)
        submodel = (markers[0] if len(markers) == 1 else submodel).replace(", ", ",")
    term = _plain_term(term, marker_spellings)
    return [
        key
        for key in keys
        if any(
            submodel in (None, part) and _is_typed_loosely(term, column, whole_terms)
            for part, column in _plain_keys(key)
        )
    ]
