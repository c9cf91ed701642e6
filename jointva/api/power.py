"""`power`, which estimates the power of a test by simulating many studies."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Literal, TypeAlias, cast, get_args

import numpy as np
import pandas as pd

from ..aliases import (
    Association,
    BySubject,
    Coefficients,
    DaskClient,
    FollowUpTime,
    Hypothesis,
    Integer,
    LikelihoodOption,
    Matrix,
    Number,
    Numbers,
    ProgressOption,
    Schedule,
    Seed,
    Table,
    Trials,
    Visits,
)
from ..errors import FormulaError, random_generator, require_choice, require_count
from ..fitted.estimates import check_alpha
from ..kernels.threads import serial_blas
from ..report.progress import Progress
from ..simulation.fitted_plan import fitted_parts
from ..simulation.formula_plan import FormulaPlan
from ..simulation.from_fit import plan_from_fit
from ..simulation.from_formulas import DesignArguments
from ..simulation.hypotheses import read_tests
from ..simulation.parameters import GivenParameters, flatten_params
from ..simulation.power import PowerStudy, StudyPlan, rehearse, split_into_batches
from ..simulation.power_table import power_table
from .parts import Event, Events, Marker, Markers
from .power_arguments import check_pilot, check_trials, plan_analysis, read_sizes, refuse_with_fit, warn_of_clusters
from .results import JointResults, fitted_model_of
from .simulate import define_planned_model

Tests: TypeAlias = Hypothesis | Mapping[str, Hypothesis]
"""One `Hypothesis`, or a dict of them by name."""

PlannedCovariates: TypeAlias = Table | Callable[[np.random.Generator, int], Table]
"""A table of subjects, or a function of (rng, n) that draws one."""

Alternative: TypeAlias = Literal["two-sided", "less", "greater"]
"""On which side of the null value a test rejects."""


def power(
    markers: JointResults | Markers | None = None,
    events: Events | None = None,
    *,
    test: Tests,
    n: Integer | Iterable[Integer] | None = None,
    n_sim: Integer = 500,
    alpha: float = 0.05,
    alternative: Alternative = "two-sided",
    value: Numbers = 0.0,
    params: Coefficients | None = None,
    cov_re: Matrix | None = None,
    cov_resid: Matrix | None = None,
    cov_frailty: Matrix | None = None,
    covariates: PlannedCovariates | None = None,
    visits: Visits | None = None,
    censoring: FollowUpTime | None = None,
    entry: FollowUpTime | None = None,
    inspections: Schedule | None = None,
    trials: Trials | None = None,
    weights: BySubject | None = None,
    time: str | None = None,
    id: str | None = None,
    association: Association | None = None,
    origin: Number | None = None,
    analysis: Mapping[str, str | Marker | Event | None] | None = None,
    likelihood: LikelihoodOption | None = None,
    cov_type: Literal["nonrobust", "robust"] | None = None,
    seed: Seed | None = None,
    n_threads: Integer | None = None,
    progress: ProgressOption = "auto",
    client: DaskClient | None = None,
) -> pd.DataFrame:
    """Estimate the power of a Wald test, by drawing many studies and fitting the model to each.

    The studies are drawn from a pilot's fit, as by `JointResults.simulate`, or from formulas, as by `simulate`. With
    the effect set to zero, the result is the rate of false positives. Under ``association="deviation"`` a treatment's
    coefficient in a hazard includes what it does through the markers. Under "mean" it is only the direct effect.

    Parameters
    ----------
    markers : JointResults, str, Marker, list or dict, optional
        A fit; or the markers, as for `simulate`.
    events : str, Event, list or dict, optional
        As for `simulate`. Not with a fit.
    test : key, dict or list
        What to test, as for `JointResults.wald_test`: a coefficient, a whole term, a dict from key to weight, or a list
        of these for one joint test. A dict from names to such hypotheses gives a row for each.
    n : int or list of int, optional
        The number of subjects in a study, in all arms together. A list gives a power curve. The fit's subjects, or
        those of ``covariates``, are copied equally often to reach it. The default is their own number.
    n_sim : int, default 500
        The number of studies of each size.
    alpha : float, default 0.05
        The significance level.
    alternative : {"two-sided", "less", "greater"}, default "two-sided"
        For a single coefficient or contrast, the side of ``value`` on which the test rejects.
    value : float or list of float, default 0
        The value under the null hypothesis, such as a margin of non-inferiority.
    params : dict or Series, optional
        With formulas, every coefficient, as for `simulate`. With a fit, those that are to differ from its estimates; a
        whole term takes a list, or 0.
    cov_re, cov_resid, cov_frailty : matrix, optional
        As for `simulate`. With a fit, the default is its estimate.
    covariates : table or callable, optional
        A table of subjects, as for `simulate`; ``{"treated": [0, 1]}`` gives two equal arms. Or a function of
        ``(rng, n)`` that draws such a table for each study. With a fit, these subjects replace the fitted ones, and
        only the model is taken from the fit.
    visits : list of float, float, table, str or dict, optional
        As for `simulate`. With a fit's own subjects, the default is their observed visits.
    censoring : float, str or callable, optional
        As for `simulate`. With a fit's own subjects, the default is their observed follow-up, and a model with markers
        needs ``visits`` to change it.
    entry : float, str or callable, optional
        As for `simulate`. With a fit, it needs ``covariates``.
    inspections : list of float, float, table or str, optional
        As for `simulate`.
    trials : int, str or dict, optional
        The binomial trials of a response ``cbind(successes, failures)``, as for `simulate`. With a fit, it needs
        ``covariates``. The number of simulated studies is ``n_sim``.
    weights : str, dict or Series, optional
        Sampling weights of the subjects in ``covariates``, for an analysis with robust standard errors.
    time, id : str, optional
        As for `simulate`. Formulas need ``time``. Not with a fit.
    association : {"deviation", "mean"}, optional
        As for `JointModel`. Not with a fit.
    origin : float, optional
        As for `JointModel`. Not with a fit.
    analysis : dict, optional
        By name, the markers or events to fit otherwise than they are simulated: a formula, a `Marker` or an `Event`,
        or None to leave one out.
    likelihood : {"auto", "gva", "exact"}, optional
        As for `JointModel.fit`. The default is what the fit was asked for, or else "auto".
    cov_type : {"nonrobust", "robust"}, optional
        The standard errors of the analysis. They are robust by default if there are sampling weights, or if the fit's
        were robust or clustered. A formula's ``cluster()`` term overrules this.
    seed : int or numpy Generator, optional
        The same seed gives the same table, on any number of threads or workers.
    n_threads : int, optional
        The number of threads for each fit, as for `JointModel.fit`. With a client, the default is one.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar, as for `JointModel.fit`.
    client : dask.distributed.Client, optional
        A client whose workers share the studies.

    Returns
    -------
    DataFrame
        A row for each ``n`` and ``test``. ``power`` is the share of the ``n_sim`` studies that reject. ``power_se`` is
        its Monte Carlo standard error, and ``lower`` and ``upper`` are its 95% Monte Carlo interval. ``n_failed``
        counts the studies whose analysis failed; they do not reject. ``n_warned`` counts those whose analysis gave a
        warning; they are tested as usual. ``true_value`` is what was simulated. ``mean_estimate`` and ``mean_se`` are
        averages over the studies that did not fail, and ``empirical_se`` is the standard deviation of their estimates.
        Those four are NaN for a joint test. ``n_events`` is the mean number of events; with several events, each also
        has a column such as ``n_events_death``.

    Raises
    ------
    FormulaError
        If a formula or an option is wrong or absent, or ``test`` or ``params`` has an unknown key.
    DataError
        If a table cannot be used, or no study can be analysed, as when none has an event.
    JointVAError
        If every fit failed. Also if the fit was saved without its data or is of Dask DataFrames, and there are no
        ``covariates``.

    Warns
    -----
    ConvergenceWarning
        If some fits failed, or the pilot's did. The studies' other warnings are given once for each
        category, with their counts.
    DataWarning
        If the studies go on for longer than the fitted one did.
    JointVAWarning
        If the fit or a formula has clusters, as the simulated subjects are independent.

    Examples
    --------
    A trial with a hazard ratio of 0.6 and two equal arms. For a real plan, draw several hundred studies.

    >>> import jointva as jv
    >>> table = jv.power(
    ...     events={"death": jv.Event("Surv(years, dead) ~ treated", baseline="weibull")},
    ...     time="t",
    ...     params={"death": {"Intercept": -2, "log(t)": 0.2, "treated": -0.51}},
    ...     covariates={"treated": [0, 1]},
    ...     censoring=5,
    ...     test="treated",
    ...     n=[100, 1000],
    ...     n_sim=20,
    ...     seed=1,
    ... )
    >>> print(table["power"][0] < 0.7 < table["power"][1])
    True

    The size of the test of sex, in a study like pbc2:

    >>> pbc2 = jv.datasets.load_pbc2()
    >>> model = jv.JointModel("log(serBilir) ~ year + (year | id)", "Surv(years, status2) ~ sex", pbc2, time="year")
    >>> jv.power(model.fit(), test="sex", params={"sex": 0}, n=400, n_sim=10, seed=1)[["n", "test", "true_value"]]
         n test  true_value
    0  400  sex         0.0
    """
    sizes = read_sizes(n)
    require_count("n_sim", n_sim, 1)
    check_alpha(alpha)
    require_choice("alternative", alternative, get_args(Alternative))
    if n_threads is not None:
        require_count("n_threads", n_threads, 1)
        n_threads = int(n_threads)
    elif client is not None:
        n_threads = 1  # as the workers' threads each have a study
    rng = random_generator(seed)
    entropy = rng.integers(2**32, size=4).tolist()

    # What is drawn.
    arguments = DesignArguments(covariates, visits, censoring, entry, inspections, trials, weights)
    largest = None if n is None else max(cast(list[int], sizes))
    plan: StudyPlan
    if isinstance(markers, JointResults):
        fit = fitted_model_of(markers)
        refuse_with_fit(events=events, time=time, id=id, association=association, origin=origin)
        check_trials(trials, fitted_parts(fit).values())
        check_pilot(fit)
        plan = plan_from_fit(fit, GivenParameters(params, cov_re, cov_resid, cov_frailty), arguments, largest, rng)
    else:
        fit = None
        if time is None or params is None:
            raise FormulaError("power() takes a fit, as .fit() returns it; or else formulas, with time= and params=.")
        definitions, options = define_planned_model(
            markers,
            events,
            time,
            id,
            association,
            0.0 if origin is None else origin,
        )
        check_trials(trials, definitions)
        given = GivenParameters(flatten_params(params), cov_re, cov_resid, cov_frailty)
        plan = FormulaPlan.of_formulas(definitions, options, given, arguments, largest, rng)
        if plan.parameters.specs.cluster not in (None, options.id):
            warn_of_clusters()
    if n is None:
        largest = plan.default_size
        sizes = [largest]

    # How it is analysed and tested.
    planned_analysis = plan_analysis(plan, fit, analysis, likelihood, cov_type, arguments, n_threads)
    with serial_blas(), Progress(progress, "Simulating", len(sizes) * int(n_sim)) as bar:
        association_is_default = fit is None and association is None
        rehearsal = rehearse(plan, planned_analysis, largest, entropy, association_is_default)
        if fit is None or analysis:
            specs, layout = rehearsal.prepared.design.info.specs, rehearsal.prepared.layout
        else:  # a matrix of contrasts has the fit's columns, whatever baseline a study chooses
            specs, layout = fit.specs, fit.layout
        tests = read_tests(test, value, alternative, specs, layout, planned_analysis.fixed)
        study = PowerStudy(plan, planned_analysis, tests, entropy)

        results = []
        for size in sizes:
            for result in study.run(split_into_batches(size, size or rehearsal.n_subjects, int(n_sim)), client):
                results.append(result)
                bar.advance(f"{result.n_subjects:,} subjects")
    return power_table(study, results, int(n_sim), alpha, rehearsal.warnings)
