"""The public docstrings are complete and true: their examples run, and what they say is raised is raised."""

import builtins
import doctest
import inspect
import re
import sys
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import pytest

import jointva as jv

# Users do not call these classes, and their examples use the `fit` and `pbc2` of the one in JointResults.
FROM_A_FIT = ("JointResults", "Summary", "WaldTest", "Bootstrap", "CovariancesById", "Simulated")
NOT_CALLED = (*FROM_A_FIT, "PartDesign", "PooledResults")


def public_objects():
    """Returns the public calls and the public properties' functions, each by its name."""
    calls = {f"datasets.{name}": getattr(jv.datasets, name) for name in jv.datasets.__all__}
    properties = {}
    for name in jv.__all__:
        item = getattr(jv, name)
        if inspect.isfunction(item):
            calls[name] = item
        elif inspect.isclass(item) and not issubclass(item, Exception):
            calls[name] = item
            for label, member in vars(item).items():
                if label.startswith("_"):
                    continue
                if inspect.isfunction(member):
                    calls[f"{name}.{label}"] = member
                elif isinstance(member, property):
                    properties[f"{name}.{label}"] = member.fget
                elif isinstance(member, cached_property):
                    properties[f"{name}.{label}"] = member.func
    return calls, properties


CALLS, PROPERTIES = public_objects()
PUBLIC = CALLS | PROPERTIES


def sections(item):
    """Returns the text of each numpydoc section, by its title."""
    pieces = re.split(r"^(\w+)\n-{3,}\n", inspect.getdoc(item), flags=re.M)
    return dict(zip(pieces[1::2], pieces[2::2], strict=True))


def entries(item, title):
    """Returns the unindented lines of a section, and requires an indented description below each."""
    text = sections(item).get(title, "")
    assert not re.search(r"^\S.*$(?!\n    \S)", text, flags=re.M)
    return re.findall(r"^\S.*", text, flags=re.M)


def parameters_of(item):
    return [parameter for parameter in inspect.signature(item).parameters.values() if parameter.name != "self"]


@pytest.mark.parametrize("name", [name for name in CALLS if name not in NOT_CALLED])
def test_parameters_match_the_signature(name):
    documented = []
    for entry in entries(CALLS[name], "Parameters"):
        names, _, kind = entry.partition(" : ")
        assert kind or names.startswith("**")
        documented += [label.lstrip("*") for label in names.split(", ")]
    assert documented == [parameter.name for parameter in parameters_of(CALLS[name])]


@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if inspect.isfunction(item)])
def test_a_result_is_described(name):
    returns_nothing = PUBLIC[name].__annotations__["return"] == "None"
    assert len(entries(PUBLIC[name], "Returns")) == (0 if returns_nothing else 1)


@pytest.mark.parametrize("name", PUBLIC)
def test_every_type_is_named_and_none_is_any(name):
    item = PUBLIC[name]
    if name in NOT_CALLED:
        annotations = list(inspect.get_annotations(item).values())
    else:
        annotations = [parameter.annotation for parameter in parameters_of(item)]
        annotations.append(inspect.signature(item).return_annotation)

    for annotation in annotations:
        # As text, which is how help() shows an alias by its name. A NamedTuple wraps the text.
        text = getattr(annotation, "__forward_arg__", annotation)
        assert isinstance(text, str)
        assert not re.search(r"\bAny\b", text)
        assert vars(sys.modules[item.__module__]).get(text.removesuffix(" | None")) is not Any


def run_examples(name, item, names):
    """Runs a docstring's examples with these variables, and returns the variables that they leave."""
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(item), {"__name__": "__main__", **names}, name, None, 0)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    outcome = runner.run(test, out=report.append, clear_globs=False)
    assert outcome.attempted
    assert not outcome.failed, "".join(report)
    return test.globs


@pytest.fixture(scope="module")
def shared():
    names = run_examples("JointResults", jv.JointResults, {})
    names["pooled"] = run_examples("PooledResults", jv.PooledResults, {})["pooled"]
    return {name: names[name] for name in ("jv", "pbc2", "fit", "pooled")}


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def plots_if_needed(name):
    if ".plot_" in name:
        pytest.importorskip("matplotlib").use("Agg")
        yield
        pytest.importorskip("matplotlib.pyplot").close("all")
    else:
        yield


@pytest.mark.usefixtures("plots_if_needed")
@pytest.mark.parametrize("name", ["jointva", *CALLS])
def test_examples_run(name, shared):
    item = CALLS.get(name, jv)
    assert "Examples" in sections(item)
    shares_the_fit = name != "JointResults" and name.partition(".")[0] in (*FROM_A_FIT, "PooledResults")
    run_examples(name, item, shared if shares_the_fit else {})


# For each call, an expression that raises each error of its Raises section, in that order. `cases` has the variables.
NEW = "{'age': [50], 'sex': ['male']}"
RAISING = {
    "JointModel": ["jv.JointModel('y ~~', time='t')", "jv.JointModel(BILI, time='year')"],
    "JointModel.design": ["jv.JointModel(BILI, data=dask_table(), time='year').design"],
    "JointModel.fit": [
        "model.fit(fixed={'sd(year)': -1})",
        "model.fit(cov_type='cluster', groups='year')",
        "model.fit(checkpoint=not_a_fit)",
    ],
    "Marker": ["jv.Marker(BILI, family='poisson', detection_limit=1)"],
    "Event": ["jv.Event('Surv(t, dead) ~ 1', timescale='gap')"],
    "anova": ["jv.anova(fit)", "jv.anova(fit, markers_only)"],
    "compare_accuracy": [
        "jv.compare_accuracy({'fit': fit, 'model': model}, landmark=3, horizon=8)",
        "jv.compare_accuracy({'fit': fit, 'percent': {2: 35.0}}, landmark=3, horizon=8)",
        "jv.compare_accuracy({'fit': fit, 'markers': markers_only}, landmark=3, horizon=8)",
    ],
    "cross_validate": [
        "jv.cross_validate(model, landmark=3, horizon=8, folds=313)",
        "jv.cross_validate(model, landmark=30, horizon=40)",
        "jv.cross_validate(jv.JointModel(BILI, data=pbc2, time='year'), landmark=3, horizon=8)",
    ],
    "load": ["jv.load('absent.jva')", "jv.load(not_a_fit)", "jv.load(needs_a_function)"],
    "simulate": [
        "jv.simulate('y ~ t', time='t', params={}, n=5, visits=[0, 1])",
        "jv.simulate('y ~ t', time='t', params={}, n=5, visits=[0, 1], entry=2, censoring=1)",
    ],
    "power": [
        "jv.power(fit, test='height')",
        "jv.power(fit, test='age', covariates={'age': [50, 60]}, visits=[0], censoring=5)",
        "jv.power(no_data, test='age')",
    ],
    "datasets.write_trial": ["jv.datasets.write_trial(jv.datasets.write_trial('files'), seed=2)"],
    "datasets.write_register": ["jv.datasets.write_register(jv.datasets.write_register('files'), seed=2)"],
    "JointResults.standardise": [
        "fit.standardise('height', times=5)",
        "fit.standardise('sex', times=5, levels=['man'])",
        "no_data.standardise('sex', times=5)",
    ],
    "JointResults.mediation": [
        "fit.mediation('sex', times=5)",
        "through_marker().mediation('sex', times=5, levels=['man', 'female'])",
        "through_marker(hessian=None).mediation('sex', times=5)",
    ],
    "JointResults.bse": ["no_hessian.bse"],
    "JointResults.zvalues": ["no_hessian.zvalues"],
    "JointResults.pvalues": ["no_hessian.pvalues"],
    "JointResults.cov_params": ["no_hessian.cov_params()"],
    "JointResults.variance_components": ["fit.variance_components(95)"],
    "JointResults.summary": ["fit.summary(95)"],
    "JointResults.conf_int": ["fit.conf_int(params='Intercept')", "no_hessian.conf_int()"],
    "JointResults.profile": ["fit.profile('sd(year)', -1)", "no_data.profile('age')"],
    "JointResults.wald_test": ["fit.wald_test('sd(year)')", "no_hessian.wald_test('age')"],
    "JointResults.contrast": [
        "fit.contrast({'height': 1})",
        "fit.contrast('death', changes={'sex': ['female', 'other']})",
        "no_hessian.contrast({'age': 10})",
    ],
    "JointResults.check_proportional_hazards": [
        "fit.check_proportional_hazards('bili')",
        "fit.check_proportional_hazards(transform='pmin(year, 0)')",
        "no_data.check_proportional_hazards()",
    ],
    "JointResults.bootstrap": ["fit.bootstrap(1)", "no_data.bootstrap(2)"],
    "JointResults.bound_gap": ["no_data.bound_gap()"],
    "JointResults.random_effects": ["no_data.random_effects"],
    "JointResults.random_effects_cov": ["no_data.random_effects_cov"],
    "JointResults.fitted": ["events_only.fitted()", "no_data.fitted()"],
    "JointResults.residuals": ["markers_only.residuals('martingale')", "no_data.residuals()"],
    **{
        f"JointResults.{method}": [
            f"fit.{method}(landmark=-1, times=5)",
            f"fit.{method}({{'age': [50]}}, landmark=0, times=5)",
            f"no_hessian.{method}({NEW}, landmark=0, times=5)",
        ]
        for method in ("predict_risk", "predict_survival", "predict_hazard", "predict_states")
    },
    **{
        f"JointResults.{method}": [
            f"fit.{method}(landmark=-1)",
            f"fit.{method}({{'age': [50]}}, landmark=0)",
            f"markers_only.{method}(landmark=0)",
        ]
        for method in ("predict_residual_life", "predict_linear_predictor")
    },
    "JointResults.predict_markers": [
        "fit.predict_markers(times=5, level='population', landmark=1)",
        "fit.predict_markers('table.csv', times=5)",
        "events_only.predict_markers(times=5)",
    ],
    **{
        f"JointResults.{method}": [
            f"fit.{method}(landmark=3, horizon=2)",
            f"fit.{method}(landmark=30, horizon=40)",
            f"markers_only.{method}(landmark=3, horizon=8)",
        ]
        for method in ("accuracy", "roc", "calibration", "plot_calibration")
    },
    "JointResults.simulate": ["fit.simulate(-1)", "no_data.simulate()"],
    "JointResults.save": ["fit.save('absent/fit.jva')", "no_data.save('fit.jva', include_data=True)"],
    "JointResults.plot_markers": [
        "fit.plot_markers('death')",
        "fit.plot_markers(covariates={'height': 1})",
        "no_hessian.plot_markers()",
    ],
    "JointResults.plot_association": ["fit.plot_association('value(x)')", "markers_only.plot_association()"],
    "JointResults.plot_hazard": [
        "fit.plot_hazard(quantiles=2)",
        "fit.plot_hazard(covariates={'age': range(11)})",
        "markers_only.plot_hazard()",
    ],
    "JointResults.plot_subject": [
        "fit.plot_subject(id=2, landmark=5, horizon=4)",
        "fit.plot_subject(landmark=5)",
        "no_data.plot_subject(id=2, landmark=5)",
    ],
    "JointResults.plot_survival": [
        "fit.plot_survival(start=2, end=1)",
        "fit.plot_survival(by='age')",
        "no_data.plot_survival()",
    ],
    "JointResults.plot_residuals": [
        "fit.plot_residuals('qq', against='year')",
        "fit.plot_residuals(against='height')",
        "no_data.plot_residuals()",
    ],
    "JointResults.plot_roc": [
        "fit.plot_roc(landmark=3, horizon=2)",
        "fit.plot_roc(landmark=30, horizon=40)",
        "markers_only.plot_roc(landmark=3, horizon=8)",
    ],
    "JointResults.plot_standardised": [
        "fit.plot_standardised('sex', part='bili')",
        "fit.plot_standardised('sex', levels=['female', 'other'])",
        "no_data.plot_standardised('sex')",
    ],
    "JointResults.plot_forest": ["fit.plot_forest('height')", "no_hessian.plot_forest()"],
    "JointResults.plot_profile": ["fit.plot_profile('height')", "fit.plot_profile('age', [0.06])"],
    "Bootstrap.conf_int": ["fit.bootstrap(2, seed=1).conf_int(95)"],
    "pool": [
        "jv.pool([fit])",
        "jv.pool([jv.JointModel('albumin ~ scale(age)', data=pbc2[k:], time='year', id='id').fit() for k in (0, 9)],"
        " refit=False)",
        "jv.pool([no_hessian, no_hessian])",
    ],
    "PooledResults.conf_int": ["pooled.conf_int(95)"],
    "PooledResults.variance_components": ["pooled.variance_components(95)"],
    "PooledResults.contrast": ["pooled.contrast({'height': 1})"],
    "PooledResults.summary": ["pooled.summary(95)"],
    "Simulated.data": ["separate_tables.data"],
    "Simulated.event_data": ["separate_tables.event_data"],
    "Simulated.model": ["separate_tables.model(events={'death': None})"],
}


def decades(age):
    return age / 10


@pytest.fixture(scope="module")
def cases(shared, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cases")
    pbc2 = shared["pbc2"]
    bili = "log(serBilir) ~ year + (year | id)"
    death = "Surv(years, status2) ~ age + sex"
    case = SimpleNamespace(**shared, BILI=bili)

    case.model = jv.JointModel(bili, death, pbc2, time="year")
    case.no_hessian = case.model.fit(hessian=None)
    case.markers_only = jv.JointModel(bili, data=pbc2, time="year").fit()
    case.events_only = jv.JointModel(events=death, data=pbc2, time="year", id="id").fit()
    by_sex = jv.JointModel(bili.replace("~", "~ sex +"), death, pbc2, time="year", association="mean")
    case.through_marker = by_sex.fit
    case.dask_table = lambda: pytest.importorskip("dask.dataframe").from_pandas(pbc2, npartitions=1)

    case.fit.save(folder / "fit.jva")
    case.no_data = jv.load(folder / "fit.jva")
    case.not_a_fit = folder / "notes.txt"
    case.not_a_fit.write_text("notes")
    case.needs_a_function = folder / "function.jva"
    jv.JointModel("albumin ~ decades(age) + (1 | id)", data=pbc2, time="year").fit().save(case.needs_a_function)

    case.separate_tables = jv.simulate(
        markers=["x ~ 1", "y ~ 1"],
        events=[jv.Event(f"Surv(start, stop, {name}) ~ 1", recurrent=True, baseline="constant") for name in "ab"],
        time="t",
        params={name: {"Intercept": 0} for name in "xyab"},
        cov_resid=[[1, 0], [0, 1]],
        n=5,
        visits={"x": [0], "y": [1]},
        censoring=2,
        seed=1,
    )
    return vars(case)


@pytest.mark.usefixtures("plots_if_needed")
@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if "Raises" in sections(item)])
def test_documented_errors_are_raised(name, cases):
    for error_name, expression in zip(entries(PUBLIC[name], "Raises"), RAISING[name], strict=True):
        error = getattr(jv, error_name, None) or getattr(builtins, error_name)
        with pytest.raises(error) as raised:
            eval(expression, dict(cases))
        assert raised.type is error, expression
