"""`compare_accuracy`, which compares the predictions of several fits, or risks from elsewhere."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from copy import deepcopy
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from ..aliases import BySubject, Integer, NewTables, Number, Numbers, Seed
from ..errors import FormulaError, collecting_warnings, random_generator
from ..prediction.comparison import comparison_table
from ..prediction.validation import check_score_options, validation_set_of
from ..prediction.validation_set import ValidationSet, warn_once_each
from .cross_validation import fit_and_cross_validate
from .fitting import FitKeywords
from .model import JointModel
from .results import JointResults, fitted_model_of

if sys.version_info >= (3, 11):
    from typing import Unpack
elif TYPE_CHECKING:
    from typing_extensions import Unpack

Predictions: TypeAlias = Mapping[Any, JointResults | JointModel | pd.Series | pd.DataFrame | Mapping[Any, Any]]
"""By name: a fit, a model to cross-validate, or risks by id."""


def _check_entries(predictions: Predictions) -> None:
    """Refuses anything but two or more named entries, of which some are either fits or models."""
    if not isinstance(predictions, Mapping) or len(predictions) < 2:
        raise FormulaError(
            "compare_accuracy takes a dict of two or more fits or risks by name, as in {'age': fit0, 'joint': fit1}."
        )
    for name, entry in predictions.items():
        if not isinstance(entry, JointResults | JointModel | pd.Series | pd.DataFrame | Mapping):
            raise FormulaError(
                f"{name!r} must be a fit, a JointModel or risks, not {type(entry).__name__}. Risks must say whose each "
                "is: pass a pandas Series or a dict by id, or a pandas table like that of predict_risk."
            )

    has_fit = any(isinstance(entry, JointResults) for entry in predictions.values())
    has_model = any(isinstance(entry, JointModel) for entry in predictions.values())
    if has_fit and has_model:
        raise FormulaError(
            "Pass either fits or models, not both. A model is cross-validated, while a fit would be flattered by the "
            "subjects whom it has seen."
        )
    if not has_fit and not has_model:
        raise FormulaError(
            "At least one entry must be a fit, whose Surv() says what the outcomes are. One without predictors will "
            "do, as in jv.JointModel(events='Surv(years, dead) ~ 1', data=table, time='year', id='id').fit()."
        )


def compare_accuracy(
    predictions: Predictions,
    data: NewTables | None = None,
    event_data: NewTables | None = None,
    *,
    landmark: Number,
    horizon: Numbers,
    event: str | None = None,
    weights: BySubject | None = None,
    clusters: BySubject | None = None,
    alpha: float | None = 0.05,
    integrated: bool = False,
    folds: Integer | None = None,
    seed: Seed | None = 0,
    **fit_options: Unpack[FitKeywords],
) -> pd.DataFrame:
    """Compare the AUC and Brier score of several predictions with those of the first, on the same subjects.

    A better prediction has a positive difference in the AUC, and a negative one in the Brier score. The intervals and
    p-values cover the sampling of the scored subjects, and not the fitting of the models.

    Parameters
    ----------
    predictions : dict
        Two or more entries by name. An entry is a fit, or risks from elsewhere: each subject's probability of the event
        in (landmark, horizon], given that they are event-free at the landmark. Risks come as a Series or dict by id,
        or as a table like that of `JointResults.predict_risk`. The first fit supplies the outcomes. In place of all
        the fits there may be models that are not yet fitted, which are then cross-validated on the same folds.
    data, event_data : table or dict of tables, optional
        Tables with outcomes, on which the fits are scored. With neither, the fitted subjects are scored, which flatters
        the larger model.
    landmark : float
        The time up to which each subject's history is used.
    horizon : float or list of float
        The end of the window, on the model's time scale. It is not counted from the landmark.
    event : str, optional
        The one terminal event to compare, by its name in the first fit. By default all are compared.
    weights : str, dict or Series, optional
        For new data, each subject's weight: a column's name, or a dict or Series by id.
    clusters : str, dict or Series, optional
        Each subject's cluster, in the same forms. The fitted subjects keep those of any fit that has them.
    alpha : float or None, default 0.05
        One less the intervals' level. None leaves out the standard errors, the intervals and the p-values.
    integrated : bool, default False
        Whether to compare the integrated Brier score too. Risks from elsewhere must then be a table with five or more
        times in the window.
    folds : int, optional
        For models, the number of folds; 5 by default.
    seed : int, numpy Generator or None, default 0
        For models, the seed of the folds, as in `cross_validate`.
    **fit_options
        For models, arguments of `JointModel.fit`.

    Returns
    -------
    DataFrame
        A row for each event, horizon and entry, indexed by the entry's name. After the columns of
        `JointResults.accuracy` come ``auc_difference``, ``auc_difference_se``, ``auc_difference_lower``,
        ``auc_difference_upper`` and ``auc_difference_pvalue``, and the same for ``brier``. A difference is the entry's
        score less the first entry's, and is NaN for the first.

    Raises
    ------
    FormulaError
        If an entry is of none of these kinds, there is no fit or model, fits and models are mixed, or an option is
        wrong.
    DataError
        If the fits differ in their subjects at risk, outcomes or weights; if risks are not probabilities, or lack a
        subject at risk; or as for `JointResults.accuracy`.
    JointVAError
        As for `JointResults.accuracy`.

    Warns
    -----
    DataWarning
        If risks look like probabilities of survival, or as for `JointResults.accuracy`.

    Examples
    --------
    >>> import jointva as jv
    >>> pbc2 = jv.datasets.load_pbc2()
    >>> death = "Surv(years, status2) ~ age"
    >>> age = jv.JointModel(events=death, data=pbc2, time="year", id="id").fit()
    >>> joint = jv.JointModel("log(serBilir) ~ year + (year | id)", death, pbc2, time="year").fit()
    >>> table = jv.compare_accuracy({"age": age, "joint": joint}, landmark=3, horizon=8)
    >>> table[["auc", "auc_difference", "auc_difference_se"]].round(2)
            auc  auc_difference  auc_difference_se
    model
    age    0.60             NaN                NaN
    joint  0.86            0.26               0.06
    """
    _check_entries(predictions)
    check_score_options(alpha, integrated)
    models = {name: entry for name, entry in predictions.items() if isinstance(entry, JointModel)}
    sets: dict[Any, ValidationSet] = {}
    if models:
        if any(argument is not None for argument in (data, event_data, weights, clusters)):
            raise FormulaError(
                "Models are cross-validated on their own tables and weights, so they take no data=, event_data=, "
                "weights= or clusters=. To score new tables, pass fits. For clusters, pass cov_type='cluster' and "
                "groups=."
            )
        n_folds = 5 if folds is None else folds
        generator = random_generator(seed)
        # All the models draw the same folds. One draws from the user's generator, so that the next call gets new ones.
        generators = [generator, *(deepcopy(generator) for _ in range(len(models) - 1))]
        for (name, model), draws in zip(models.items(), generators, strict=True):
            sets[name] = fit_and_cross_validate(model, landmark, horizon, n_folds, draws, integrated, fit_options)
    elif folds is not None or fit_options:
        option = "folds" if folds is not None else next(iter(fit_options))
        raise FormulaError(
            f"With fits, compare_accuracy takes no {option}=. Folds and the options of fit() are for cross-validation, "
            "for which the entries are models, before .fit()."
        )
    else:
        with collecting_warnings() as warnings:
            for name, entry in predictions.items():
                if isinstance(entry, JointResults):
                    fit = fitted_model_of(entry)
                    sets[name] = validation_set_of(
                        fit, data, event_data, landmark, horizon, weights, clusters, alpha, integrated
                    )
        warn_once_each(warnings)
    return comparison_table({**predictions, **sets}, event, alpha)
