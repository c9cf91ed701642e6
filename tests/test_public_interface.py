"""The public names and signatures stay as released, so that no change breaks users' programs unnoticed.

The tables below may gain a name, or a parameter with a default that takes no other's position. Any other edit of them
breaks somebody's program.
"""

import inspect
import subprocess
import sys
from dataclasses import fields
from operator import attrgetter
from typing import get_args, get_type_hints

import pytest

import jointva as jv
from jointva import aliases
from jointva.api.fitting import FitKeywords
from jointva.design.baseline import BASELINES
from jointva.families import FAMILY_NAMES

# As Python writes them, so each holds the parameters' names, order, kinds and defaults.
SIGNATURES = {
    "JointModel": (
        "(markers=None, events=None, data=None, event_data=None, *, time, id=None, cov_resid='full', cov_re='full',"
        " association=None, origin=0.0, weights=None, missing='drop')"
    ),
    "Marker": (
        "(formula, data=None, *, family='gaussian', detection_limit=None, link=None, upper_limit=None, sigma=None)"
    ),
    "Event": (
        "(formula, data=None, *, recurrent=False, baseline=None, delayed_entry=True, linked=True, "
        "timescale='calendar', transition=None, previous=None, unit=None)"
    ),
    "anova": "(*fits)",
    "compare_accuracy": (
        "(predictions, data=None, event_data=None, *, landmark, horizon, event=None, weights=None, clusters=None, "
        "alpha=0.05, integrated=False, folds=None, seed=0, **fit_options)"
    ),
    "cross_validate": "(model, *, landmark, horizon, folds=5, seed=0, alpha=0.05, integrated=False, **fit_options)",
    "simulate": (
        "(markers=None, events=None, *, time, params, cov_re=None, cov_resid=None, cov_frailty=None, "
        "covariates=None, n=None, visits=None, censoring=None, entry=None, inspections=None, trials=None, id=None, "
        "association=None, origin=0.0, weights=None, seed=None)"
    ),
    "power": (
        "(markers=None, events=None, *, test, n=None, n_sim=500, alpha=0.05, alternative='two-sided', value=0.0, "
        "params=None, cov_re=None, cov_resid=None, cov_frailty=None, covariates=None, visits=None, censoring=None, "
        "entry=None, inspections=None, trials=None, weights=None, time=None, id=None, association=None, origin=None, "
        "analysis=None, likelihood=None, cov_type=None, seed=None, n_threads=None, progress='auto', client=None)"
    ),
    "load": "(path, *, functions=None)",
    "pool": "(fits, *, df_complete=None, refit=None, progress='auto')",
    "datasets.load_pbc2": "()",
    "datasets.write_register": "(folder, *, seed=1)",
    "datasets.write_trial": "(folder, *, seed=1)",
    "JointModel.fit": (
        "(likelihood='auto', solver='auto', hessian='auto', cov_type='nonrobust', start=None, fixed=None, "
        "tol=1e-06, max_iter=1000, n_threads=None, progress='auto', client=None, *, groups=None, checkpoint=None)"
    ),
    "JointResults.accuracy": (
        "(data=None, event_data=None, *, landmark, horizon, weights=None, clusters=None, alpha=0.05, integrated=False)"
    ),
    "JointResults.bootstrap": "(n, seed=None, *, progress='auto', client=None)",
    "JointResults.bound_gap": "()",
    "JointResults.calibration": (
        "(data=None, event_data=None, *, landmark, horizon, groups=10, weights=None, clusters=None, alpha=0.05)"
    ),
    "JointResults.conf_int": "(alpha=0.05, method='wald', params=None)",
    "JointResults.contrast": (
        "(contrasts, *, changes=None, at=None, times=None, since=None, holding=None, exp=False, alpha=0.05)"
    ),
    "JointResults.check_proportional_hazards": "(event=None, *, transform='rank', alpha=0.05, progress='auto')",
    "JointResults.cov_params": "()",
    "JointResults.fitted": "(kind='conditional')",
    "JointResults.mediation": (
        "(variable, *, times, kind='risk', levels=None, through=None, landmark=None, data=None, weights=None, "
        "alpha=0.05)"
    ),
    "JointResults.standardise": (
        "(variable, *, times, kind='risk', levels=None, landmark=None, data=None, weights=None, alpha=0.05)"
    ),
    "JointResults.plot_calibration": (
        "(data=None, event_data=None, *, landmark, horizon, groups=10, weights=None, ax=None, clusters=None, "
        "alpha=0.05)"
    ),
    "JointResults.plot_forest": "(params=None, *, alpha=0.05, method='wald', ax=None, labels=None, decimals=None)",
    "JointResults.plot_association": (
        "(term=None, event=None, *, values=None, reference=None, at=None, alpha=0.05, ax=None)"
    ),
    "JointResults.plot_hazard": "(event=None, *, covariates=None, times=None, quantiles=(0.1, 0.5, 0.9), ax=None)",
    "JointResults.plot_markers": (
        "(marker=None, *, covariates=None, times=None, band='confidence', alpha=0.05, ax=None)"
    ),
    "JointResults.plot_profile": "(key, values=None, *, alpha=0.05, ax=None)",
    "JointResults.plot_residuals": "(kind=None, part=None, *, against=None, seed=0, ax=None)",
    "JointResults.plot_roc": (
        "(data=None, event_data=None, *, landmark, horizon, weights=None, clusters=None, alpha=0.05, label=None, "
        "ax=None)"
    ),
    "JointResults.plot_standardised": (
        "(variable, *, times=None, kind='risk', levels=None, landmark=None, data=None, weights=None, alpha=0.05, "
        "part=None, difference=False, ax=None)"
    ),
    "JointResults.plot_subject": (
        "(data=None, event_data=None, *, landmark, horizon=None, id=None, marker=None, alpha=0.05, ax=None, "
        "interval='confidence')"
    ),
    "JointResults.plot_survival": "(event=None, *, by=None, start=None, end=None, ax=None, alpha=0.05, at_risk=None)",
    "JointResults.predict_hazard": "(data=None, event_data=None, *, landmark, times, alpha=0.05)",
    "JointResults.predict_linear_predictor": (
        "(data=None, event_data=None, *, landmark, times=None, reference='sample', alpha=0.05)"
    ),
    "JointResults.predict_markers": (
        "(data=None, event_data=None, *, times, level='subject', landmark=None, alpha=0.05, kind='mean')"
    ),
    "JointResults.predict_residual_life": "(data=None, event_data=None, *, landmark, quantiles=0.5, alpha=0.05)",
    "JointResults.predict_risk": "(data=None, event_data=None, *, landmark, times, alpha=0.05, interval='confidence')",
    "JointResults.predict_states": "(data=None, event_data=None, *, landmark, times, alpha=0.05)",
    "JointResults.predict_survival": (
        "(data=None, event_data=None, *, landmark, times, alpha=0.05, interval='confidence')"
    ),
    "JointResults.profile": "(key, values=None)",
    "JointResults.residuals": "(kind='conditional', *, seed=None)",
    "JointResults.roc": "(data=None, event_data=None, *, landmark, horizon, weights=None)",
    "JointResults.save": "(path, *, include_data=False)",
    "JointResults.simulate": (
        "(seed=None, *, n=None, params=None, covariates=None, visits=None, censoring=None, entry=None, "
        "inspections=None, trials=None)"
    ),
    "JointResults.summary": "(alpha=0.05)",
    "JointResults.variance_components": "(alpha=0.05)",
    "JointResults.wald_test": "(hypothesis, value=0.0)",
    "Summary.as_html": "()",
    "Summary.as_latex": "()",
    "Summary.as_text": "()",
    "Summary.to_frame": "()",
    "Bootstrap.conf_int": "(alpha=0.05)",
    "Bootstrap.cov_params": "()",
    "PooledResults.conf_int": "(alpha=0.05, params=None)",
    "PooledResults.contrast": (
        "(contrasts, *, changes=None, at=None, times=None, since=None, holding=None, exp=False, alpha=0.05)"
    ),
    "PooledResults.cov_params": "()",
    "PooledResults.summary": "(alpha=0.05)",
    "PooledResults.variance_components": "(alpha=0.05)",
    "CovariancesById.to_numpy": "()",
    "Simulated.model": "(markers=None, events=None, **options)",
}

PROPERTIES = {
    "JointModel": "design",
    "JointResults": (
        "aic bic bse converged cov_frailty cov_re cov_resid is_singular likelihood llf n_params n_subjects nobs params "
        "pvalues quadrature_error random_effects random_effects_cov zvalues"
    ),
    "Bootstrap": "bse",
    "PooledResults": "bse df fits fmi params pvalues tvalues",
    "Simulated": "data event_data",
}

# Users may catch an error, or filter a warning, by any of its bases.
BASES = {
    "JointVAError": [Exception],
    "FormulaError": [jv.JointVAError, ValueError],
    "DataError": [jv.JointVAError, ValueError],
    "JointVAWarning": [UserWarning],
    "ApproximationWarning": [jv.JointVAWarning],
    "ConvergenceWarning": [jv.JointVAWarning],
    "DataWarning": [jv.JointVAWarning],
    "SingularFitWarning": [jv.JointVAWarning],
}

RETURNED_CLASSES = [
    "Bootstrap",
    "CovariancesById",
    "JointResults",
    "PartDesign",
    "PooledResults",
    "Simulated",
    "Summary",
    "WaldTest",
]


def without_types(call):
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(call).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(parameters))


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures_are_as_released(name):
    assert without_types(attrgetter(name)(jv)) == SIGNATURES[name]


def test_the_package_exports_these_names():
    calls = {name.partition(".")[0] for name in SIGNATURES}
    assert set(jv.__all__) == {*calls, *BASES, *RETURNED_CLASSES, "aliases"}
    assert all(hasattr(jv, name) for name in [*jv.__all__, "__version__"])


@pytest.mark.parametrize("name", ["JointModel", "Marker", "Event", *RETURNED_CLASSES])
def test_classes_have_these_members(name):
    cls = getattr(jv, name)
    methods = {call.partition(".")[2] for call in SIGNATURES if call.startswith(f"{name}.")}
    members = {member for member in vars(cls) if not member.startswith("_")} - set(getattr(cls, "_fields", ()))
    assert members == methods | set(PROPERTIES.get(name, "").split())


def test_records_have_these_fields():
    assert jv.WaldTest._fields == ("statistic", "df", "pvalue")
    assert [field.name for field in fields(jv.Bootstrap)] == ["params", "variance_components", "failures"]
    design_fields = ["fixed", "random", "fixed_names", "random_names", "index", "ids", "times", "subjects"]
    assert [field.name for field in fields(jv.PartDesign)] == design_fields


def test_markers_and_events_keep_their_arguments_as_attributes():
    for part in (jv.Marker("y ~ t"), jv.Event("Surv(t, dead) ~ 1")):
        arguments = inspect.signature(type(part)).parameters
        assert {name for name in vars(part) if not name.startswith("_")} == set(arguments)


@pytest.mark.parametrize("name", BASES)
def test_errors_and_warnings_keep_their_bases(name):
    assert all(issubclass(getattr(jv, name), base) for base in BASES[name])


def test_the_types_list_the_choices_that_the_checks_accept():
    assert set(get_args(aliases.Family)) == set(FAMILY_NAMES)
    assert {*get_args(aliases.Baseline), None} == {*BASELINES, "penalized"}


def test_keywords_that_are_passed_on_have_the_types_of_their_destination():
    fit_types = get_type_hints(jv.JointModel.fit)
    del fit_types["return"]
    assert get_type_hints(FitKeywords) == fit_types

    model_types = get_type_hints(jv.JointModel.__init__)
    del model_types["markers"], model_types["events"], model_types["return"]
    assert get_type_hints(aliases.ModelKeywords) == model_types


def test_importing_the_package_loads_no_optional_library():
    program = "import sys, jointva; print(*{'matplotlib', 'dask', 'distributed', 'polars'} & set(sys.modules))"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert loaded.split() == []
