"""Likelihood-ratio tests of nested fits."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..errors import DataError, JointVAWarning, warn
from ..fitted.fingerprint import Fingerprint
from ..fitted.model import FittedModel
from .baselines import baseline_conflict

_SAME_SMOOTHNESS = 0.5  # effective degrees of freedom
_NO_TEST = (np.nan, np.nan, np.nan, "")  # in the row of the smallest fit


class _Contender(NamedTuple):
    """A fit, with its likelihood and criteria on the scale that all the fits share."""

    fit: FittedModel
    llf: float
    aic: float
    bic: float
    note: str  # says what llf is, where it is not the fit's own


def _require_comparable(first: Fingerprint, other: Fingerprint) -> None:
    """Refuses fits whose likelihoods are of different outcomes, or are conditional on different things."""
    if sorted(first.digests.values()) != sorted(other.digests.values()):
        shared = set(first.digests.values()) & set(other.digests.values())
        parts = sorted({name for fit in (first, other) for name, digest in fit.digests.items() if digest not in shared})
        raise DataError(
            "The fits are of different data: the subjects, outcomes or weights of "
            f"{', '.join(map(repr, parts))} differ. "
            "A missing covariate drops rows, so fit both models to the rows that are complete for the larger one."
        )
    for digest in first.conditioned.keys() & other.conditioned.keys():
        if first.conditioned[digest] != other.conditioned[digest]:
            raise DataError(
                "One fit is conditioned on survival to entry and another is not, so their likelihoods differ."
            )


def _on_one_scale(fits: Sequence[FittedModel]) -> list[_Contender]:
    """Compares the fits on what they all maximised, or failing that on the log-likelihood if all have an estimate."""
    shared = [name for name in ("exact", "gva") if all(name in fit.llf_by_likelihood for fit in fits)]
    if not shared:
        raise DataError("One fit has the exact likelihood and another the bound. Fit them with the same likelihood=.")
    as_fitted = [name for name in shared if all(fit.llf_by_likelihood[name] == fit.llf for fit in fits)]
    likelihood = (as_fitted or shared)[0]
    meaning = "the log-likelihood, estimated from the bound" if likelihood == "exact" else "the variational bound"

    contenders = []
    for fit in fits:
        llf = fit.llf_by_likelihood[likelihood]
        # A default fit's criteria rest on the log-likelihood, which a fit that asked for the bound does not have.
        change = 0.0 if "exact" in shared else 2 * (fit.llf_by_likelihood.get("exact", llf) - llf)
        note = "" if llf == fit.llf else f"llf is {meaning}"
        contenders.append(_Contender(fit, llf, fit.aic + change, fit.bic + change, note))
    return contenders


def _baselines_conflict(smaller: FittedModel, larger: FittedModel) -> bool:
    """Whether a clock or an automatic baseline keeps the fits from being nested, with a warning if so."""
    # Events are matched by their outcomes, as their names may differ.
    by_outcomes = {larger.fingerprint.digests[event.name]: event for event in larger.specs.events}
    for event, source in zip(smaller.specs.events, smaller.specs.states.sources, strict=True):
        conflict = baseline_conflict(event, by_outcomes[smaller.fingerprint.digests[event.name]], source == 0)
        if conflict is not None:
            warn(conflict, JointVAWarning)
            return True
    return False


def _associations_differ(smaller: FittedModel, larger: FittedModel) -> bool:
    """Whether one fit's hazards have the whole markers, and the other's only the deviations from their means."""
    are_linked = all(any(event.linked_means for event in fit.specs.events) for fit in (smaller, larger))
    return are_linked and smaller.specs.mean_association != larger.specs.mean_association


def _why_no_test(smaller: FittedModel, larger: FittedModel, gain: float) -> str | None:
    """Why the smaller model is not a special case of the larger, if it is not."""
    is_conditioned = any(smaller.fingerprint.conditioned.values()) or any(larger.fingerprint.conditioned.values())
    if is_conditioned and smaller.specs.options.origin != larger.specs.options.origin:
        warn("The fits condition on survival from different origins, so they are not nested.", JointVAWarning)
        return "the origins differ, so the models are not nested"
    if _baselines_conflict(smaller, larger):
        return "the baselines differ, so the models are not nested"
    if larger.n_params == smaller.n_params:
        return "the models have equally many parameters"
    if _associations_differ(smaller, larger):
        warn(
            "One fit has association='mean', as any with a non-linear link has, and the other has 'deviation'. A test "
            "would count that difference too. Fit both with association='mean'.",
            JointVAWarning,
        )
        return "association= differs, so the models need not be nested"
    if gain < -0.01:
        return "the larger model fits worse, so the models are not nested"
    return None


def _caveat(smaller: FittedModel, larger: FittedModel) -> str:
    """What a reader should know of a test's p-value; empty if nothing."""
    if len(larger.layout.effects) > len(smaller.layout.effects):
        return "a variance is tested on the boundary, so the p-value is too large (twice, for a single variance)"
    if abs(sum(larger.maximum.degrees_removed) - sum(smaller.maximum.degrees_removed)) > _SAME_SMOOTHNESS:
        return "the penalised baselines differ in smoothness, which counts in df; test a coefficient with wald_test"
    return ""


def _test(smaller: _Contender, larger: _Contender) -> tuple[float, float, float, str]:
    """The statistic, its degrees of freedom, the p-value and a note."""
    gain = larger.llf - smaller.llf
    df = larger.fit.n_params - smaller.fit.n_params
    obstacle = _why_no_test(smaller.fit, larger.fit, gain)
    if obstacle is not None:
        return 2 * gain, df, np.nan, f"no test: {obstacle}"
    return 2 * gain, df, special.chdtrc(df, max(2 * gain, 0)), _caveat(smaller.fit, larger.fit)


def compare(fits: Sequence[FittedModel]) -> pd.DataFrame:
    """The table of `anova`: a row for each fit, from the smallest, with its test against the one before."""
    for first, other in combinations(fits, 2):
        _require_comparable(first.fingerprint, other.fingerprint)
    contenders = _on_one_scale(fits)
    if not all(fit.converged for fit in fits):
        warn("A fit did not converge, so the test may be wrong.", JointVAWarning)
    if any(fit.cov_type != "nonrobust" for fit in fits):
        warn(
            "A likelihood-ratio test ignores robust and clustered standard errors. For coefficients, use wald_test on "
            "the larger fit. A variance has no robust test, but variance_components() gives its interval.",
            JointVAWarning,
        )

    order = sorted(range(len(fits)), key=lambda position: fits[position].n_params)
    rows = []
    previous = None
    for position in order:
        current = contenders[position]
        statistic, df, pvalue, note = _NO_TEST if previous is None else _test(previous, current)
        note = "; ".join(filter(None, [note, current.note]))
        rows.append((current.fit.n_params, current.llf, current.aic, current.bic, statistic, df, pvalue, note))
        previous = current
    columns = ["n_params", "llf", "aic", "bic", "statistic", "df", "pvalue", "note"]
    return pd.DataFrame(rows, pd.Index(order, name="fit"), columns)
