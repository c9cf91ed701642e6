"""What ``Marker(sigma=)`` says: the formula of a marker's log residual standard deviation."""

from dataclasses import dataclass
from functools import lru_cache

from ..errors import FormulaError
from .parts import grouping_factor, marker_formula
from .terms import INTERCEPT, Term

PREFIX = "sigma_"  # of the names of its coefficients and its random effect, as in brms
RANDOM_INTERCEPT = f"{PREFIX}Intercept"


@dataclass(frozen=True)
class SigmaFormula:
    """A one-sided formula, such as ``~ sex + (1 | id)``."""

    right_side: str  # as the user wrote it
    terms: tuple[Term, ...]
    group: str | None  # the column after the bar; None without a random intercept

    @property
    def is_constant(self) -> bool:
        """Whether it says no more than that there is one standard deviation, as a marker without it has."""
        return self.terms == (INTERCEPT,) and self.group is None


@lru_cache(maxsize=256)
def sigma_formula(text: str) -> SigmaFormula:
    """Reads the formula, and refuses what it cannot hold."""
    left, tilde, right_side = text.partition("~")
    if not tilde or left.strip() not in ("", "sigma") or not right_side.strip():
        raise FormulaError(f"sigma= takes a formula without a left side, such as '~ sex + (1 | id)'; not {text!r}.")
    right_side = right_side.strip()
    formula = marker_formula(f"sigma ~ {right_side}")
    if formula.offsets:
        raise FormulaError(
            f"In sigma={text!r}: offset() is not supported. Write its argument as a term, and hold that term's "
            f"coefficient at 1 with fit(fixed={{'{PREFIX}x': 1}})."
        )
    if formula.random_blocks not in ((), ((INTERCEPT,),)):
        raise FormulaError(
            f"In sigma={text!r}: the only random effect can be one intercept for each subject, (1 | id). A change "
            "with time that all subjects share is a fixed term."
        )
    if not formula.terms:
        raise FormulaError(f"In sigma={text!r}: the log standard deviation needs an intercept. Leave out the 0 or -1.")
    return SigmaFormula(right_side, formula.terms, formula.group)


def group_with_sigma(group: str | None, sigma: SigmaFormula | None) -> str | None:
    """Returns the one column that groups the random effects of a marker and of its standard deviation."""
    groups = [group, None if sigma is None else sigma.group]
    return grouping_factor([column for column in groups if column is not None])
