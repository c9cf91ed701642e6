"""Likelihood-ratio tests of nested fits."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..design.events import EventSpec
from ..errors import DataError, JointVAWarning, warn
from ..fitted.fingerprint import Fingerprint
from ..fitted.model import FittedModel
from .baselines import baseline_conflict

_SAME_SMOOTHNESS = 0.5  # effective degrees of freedom


class Candidate(NamedTuple):
    data: Fingerprint
    events: list[EventSpec]
    llf: float
    llf_by_likelihood: dict[str, float]  # the maxima of "gva" and "exact" that are known
    n_params: float
    degrees_removed: float  # from n_params, by penalties
    n_effects: int
    origin: float
    aic: float
    bic: float
    converged: bool
    robust: bool


def _candidate(fit: FittedModel) -> Candidate:
    return Candidate(
        data=fit.fingerprint,
        events=fit.specs.events,
        llf=fit.llf,
        llf_by_likelihood=fit.llf_by_likelihood,
        n_params=fit.n_params,
        degrees_removed=sum(fit.maximum.degrees_removed),
        n_effects=len(fit.layout.effects),
        origin=fit.specs.options.origin,
        aic=fit.aic,
        bic=fit.bic,
        converged=fit.converged,
        robust=fit.cov_type != "nonrobust",
    )


def _require_comparable(first: Fingerprint, other: Fingerprint) -> None:
    if sorted(first.digests.values()) != sorted(other.digests.values()):
        shared = set(first.digests.values()) & set(other.digests.values())
        parts = sorted({name for fit in (first, other) for name, digest in fit.digests.items() if digest not in shared})
        raise DataError(
            "The fits are of different data: the subjects, outcomes or weights of "
            f"{', '.join(map(repr, parts))} differ. "
            "A missing covariate drops rows, so fit both models to the rows that are complete for the larger one."
        )
    if any(first.conditioned.get(digest, own) != own for digest, own in other.conditioned.items()):
        raise DataError("One fit is conditioned on survival to entry and another is not, so their likelihoods differ.")


def _on_one_scale(fits: Sequence[Candidate]) -> tuple[list[Candidate], list[str]]:
    """The fits with values that can be compared, and for each a note if that value is not its own ``llf``."""
    shared = [name for name in ("exact", "gva") if all(name in fit.llf_by_likelihood for fit in fits)]
    if not shared:
        raise DataError("One fit has the exact likelihood and another the bound. Fit them with the same likelihood=.")
    as_fitted = [name for name in shared if all(fit.llf_by_likelihood[name] == fit.llf for fit in fits)]
    likelihood = (as_fitted or shared)[0]
    meaning = "the log-likelihood, estimated from the bound" if likelihood == "exact" else "the variational bound"
    rescaled, notes = [], []
    for fit in fits:
        llf = fit.llf_by_likelihood[likelihood]
        # A default fit's criteria rest on the log-likelihood, which a fit that asked for the bound does not have.
        change = 0.0 if "exact" in shared else 2 * (fit.llf_by_likelihood.get("exact", llf) - llf)
        rescaled.append(fit._replace(llf=llf, aic=fit.aic + change, bic=fit.bic + change))
        notes.append("" if llf == fit.llf else f"llf is {meaning}")
    return rescaled, notes


def _baselines_conflict(smaller: Candidate, larger: Candidate) -> bool:
    """Warns if they do. Events are matched by their outcomes, as their names may differ."""
    by_outcomes = {larger.data.digests[event.name]: event for event in larger.events}
    for event in smaller.events:
        if (conflict := baseline_conflict(event, by_outcomes[smaller.data.digests[event.name]])) is not None:
            warn(conflict, JointVAWarning)
            return True
    return False


def _note(smaller: Candidate, larger: Candidate) -> str:
    if smaller.origin != larger.origin and any([*smaller.data.conditioned.values(), *larger.data.conditioned.values()]):
        warn("The fits condition on survival from different origins, so they are not nested.", JointVAWarning)
        return "no test: the origins differ, so the models are not nested"
    if _baselines_conflict(smaller, larger):
        return "no test: the baselines differ, so the models are not nested"
    if larger.n_params == smaller.n_params:
        return "no test: the models have equally many parameters"
    if larger.llf < smaller.llf - 0.01:
        return "no test: the larger model fits worse, so the models are not nested"
    if larger.n_effects > smaller.n_effects:
        return "a variance is tested on the boundary, so the p-value is too large (twice, for a single variance)"
    if abs(larger.degrees_removed - smaller.degrees_removed) > _SAME_SMOOTHNESS:
        return "the penalised baselines differ in smoothness, which counts in df; test a coefficient with wald_test"
    return ""


def compare(fitted_models: Sequence[FittedModel]) -> pd.DataFrame:
    """A row for each fit, from the smallest, with its test against the one before."""
    fits = [_candidate(fit) for fit in fitted_models]
    for first, other in combinations(fits, 2):
        _require_comparable(first.data, other.data)
    fits, scale_notes = _on_one_scale(fits)
    if not all(fit.converged for fit in fits):
        warn("A fit did not converge, so the test may be wrong.", JointVAWarning)
    if any(fit.robust for fit in fits):
        warn("A likelihood-ratio test ignores robust and clustered standard errors. Use wald_test.", JointVAWarning)
    order = sorted(range(len(fits)), key=lambda place: fits[place].n_params)
    rows = []
    smaller = None
    for place in order:
        fit = fits[place]
        statistic, df, pvalue, note = np.nan, np.nan, np.nan, ""
        if smaller is not None:
            statistic = 2 * (fit.llf - smaller.llf)
            df = fit.n_params - smaller.n_params
            note = _note(smaller, fit)
            pvalue = np.nan if note.startswith("no test") else special.chdtrc(df, max(statistic, 0))
        note = "; ".join(filter(None, [note, scale_notes[place]]))
        rows.append((fit.n_params, fit.llf, fit.aic, fit.bic, statistic, df, pvalue, note))
        smaller = fit
    columns = ["n_params", "llf", "aic", "bic", "statistic", "df", "pvalue", "note"]
    return pd.DataFrame(rows, pd.Index(order, name="fit"), columns)
