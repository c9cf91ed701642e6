"""Tells when two spellings mean the same: an abbreviated argument and its name, or two ways to type a term."""

import re
from collections.abc import Iterable, Mapping

from ..errors import FormulaError, did_you_mean

_IGNORED = re.compile(r"[\s`]|\bnp\.|\b\w+::")  # spaces, backticks, and the prefixes of packages


def full_keywords(function: str, written: Iterable[str], parameters: Mapping[str, str]) -> dict[str, str]:
    """Returns the parameter that each written keyword stands for.

    ``parameters`` maps every spelling of a parameter to its name. As in R, a keyword may be cut short, if only one of
    the parameters that are not named in full starts so. A dot counts as an underscore.
    """
    keywords = {keyword: keyword.replace(".", "_") for keyword in written}
    named_in_full = {parameters[keyword] for keyword in keywords.values() if keyword in parameters}

    meanings: dict[str, str] = {}
    for as_written, keyword in keywords.items():
        if keyword in parameters:
            candidates = {parameters[keyword]}
        else:
            candidates = {parameter for spelling, parameter in parameters.items() if spelling.startswith(keyword)}
            candidates = candidates - named_in_full or candidates
        if not candidates:
            hint = did_you_mean(keyword, dict.fromkeys(parameters.values()))
            raise FormulaError(f"{function}() has no argument {as_written!r}.{hint}")
        if len(candidates) > 1:
            choices = " or ".join(f"{parameter}=" for parameter in sorted(candidates))
            raise FormulaError(f"{as_written}= could be {choices} of {function}(). Write it out.")
        (parameter,) = candidates
        if parameter in meanings.values():
            raise FormulaError(f"{parameter}= of {function}() is given twice.")
        meanings[as_written] = parameter
    return meanings


def plain_spelling(term: str) -> str:
    """Returns a term without what may differ between two ways to type it, such as spaces and the kind of quotes."""
    return _IGNORED.sub("", term).replace('"', "'").replace("**", "^")


def quoted(column: str) -> str:
    """Returns a column's name as a formula needs it, in backticks unless it is a plain name."""
    return column if column.replace(".", "_").isidentifier() else f"`{column}`"
