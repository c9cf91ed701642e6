"""A loaded fit does what the saved one did."""

import datetime
import os
import pickle
import zipfile
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import pytest
from extensions import support
from extensions.test_event_structures import illness_death
from oracle_shapes import SHAPES, fitted
from pandas.testing import assert_frame_equal
from small_models import DATA, joint, joint_fit

import jointva as jv
from jointva import load

pytestmark = pytest.mark.filterwarnings("ignore::jointva.SingularFitWarning")
WHEN = {"landmark": 1.0, "times": [2.0, 2.5]}


@pytest.fixture
def again(tmp_path):
    def saved_and_loaded(fit, include_data=False, **options):
        fit.save(tmp_path / "fit.jva", include_data=include_data)
        return load(tmp_path / "fit.jva", **options)

    return saved_and_loaded


def assert_same(found, expected):
    if isinstance(expected, dict):
        assert found.keys() == expected.keys()
        for name in expected:
            assert_same(pd.DataFrame(found[name]), pd.DataFrame(expected[name]))
    else:
        assert_frame_equal(found, expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("name", SHAPES)
def test_every_shape(name, again):
    fit, plain = fitted(name)
    loaded = again(fit, include_data=True)
    assert loaded.summary().as_text() == fit.summary().as_text()
    assert_same(loaded.random_effects, fit.random_effects)
    kind = "martingale" if plain.events else "conditional"
    assert_same(loaded.residuals(kind), fit.residuals(kind))


@pytest.mark.parametrize("name", support.FAMILIES)
@pytest.mark.filterwarnings("ignore:The likelihood has another maximum")
def test_every_family_predicts_the_same_without_its_data(name, again):
    visits, deaths = support.cohort()
    marker = {name: support.family_marker(name, visits)[0]}
    fit = jv.JointModel(marker, "Surv(stop, event) ~ x + t", event_data=deaths, time="t").fit()
    loaded, new = again(fit), (visits.query("id < 5"), deaths.query("id < 5"))
    assert_same(loaded.predict_risk(*new, **WHEN), fit.predict_risk(*new, **WHEN))
    assert_same(loaded.predict_markers(*new, times=1.0), fit.predict_markers(*new, times=1.0))


@cache
def structured_fits():
    visits, deaths = support.cohort()
    left = np.floor(deaths["stop"]).where(deaths["event"] == 1, deaths["stop"])
    brackets = deaths.assign(left=left, right=(left + 1).where(deaths["event"] == 1))
    relapse = jv.Event("Surv(start, stop, event) ~ x + t + (1 | id)", DATA.relapses, recurrent=True, timescale="gap")
    ill = DATA.deaths.query("event == 1")
    later = ill.assign(start=ill["stop"], stop=ill["stop"] + 1 + ill["id"] / 50, event=ill["id"] % 2)
    states = {
        "illness": jv.Event("Surv(stop, event) ~ t", DATA.deaths, transition=("well", "ill")),
        "death": jv.Event("Surv(start, stop, event) ~ x + t", later, transition=("ill", "dead")),
    }
    typed = DATA.visits.assign(
        word=pd.Categorical(np.where(DATA.visits["g"], "b", "a"), ["b", "a"]),
        flag=(DATA.visits["x"] > 0).astype("boolean"),
        dose=(DATA.visits["dose"] / 10).astype("Float32"),
        text=np.where(DATA.visits["id"] % 2, "odd", "even"),
    )
    models = {
        "intervals": jv.JointModel(
            "a ~ (1 | id)", "Surv(left, right, type='interval2') ~ t", visits, brackets, time="t"
        ),
        "gap time": jv.JointModel("a ~ t + (1 | id)", relapse, DATA.visits, time="t"),
        "illness-death": illness_death(50, late=True)[0],
        "lent covariate": jv.JointModel("a ~ t + (1 | id)", states, DATA.visits, time="t"),
        "column types": joint("word + flag + I(dose == 0.1) + text + (1 | id)", visits=typed),
    }
    return {name: model.fit() for name, model in models.items()}


@pytest.mark.parametrize("name", ["intervals", "gap time", "illness-death", "lent covariate", "column types"])
def test_the_fitted_subjects_are_predicted_and_simulated_alike(name, again):
    fit = structured_fits()[name]
    loaded = again(again(fit, include_data=True), include_data=True)
    assert_same(loaded.predict_risk(**WHEN, alpha=None), fit.predict_risk(**WHEN, alpha=None))
    assert loaded.simulate(seed=1).model().fit().llf == pytest.approx(fit.simulate(seed=1).model().fit().llf, abs=1e-8)


def test_inference_that_needs_the_subjects(again):
    clusters, weights = ({k: rule(k) for k in DATA.deaths["id"]} for rule in (lambda k: k % 20, lambda k: 1 + k % 2))
    fit = joint(weights=weights).fit(cov_type="cluster", groups=clusters, fixed={("death", "t"): 0.1})
    loaded = again(fit, include_data=True)
    assert loaded.bound_gap() == fit.bound_gap()
    assert_same(loaded.bootstrap(3, seed=1).params, fit.bootstrap(3, seed=1).params)
    with pytest.warns(jv.JointVAWarning, match="ignores robust"):
        assert_same(loaded.profile(("death", "x"), [0.0]), fit.profile(("death", "x"), [0.0]))


@pytest.mark.parametrize("include_data", [False, True])
def test_anova_and_start(include_data, again):
    smaller = joint(event="t").fit(hessian=None)
    loaded = again(smaller, include_data), again(joint_fit(), include_data)
    assert_same(jv.anova(*loaded), jv.anova(smaller, joint_fit()))
    with pytest.raises(jv.DataError, match="different data"):
        jv.anova(loaded[0], joint(visits=DATA.visits[1:]).fit())
    assert joint().fit(start=loaded[1]).llf == pytest.approx(joint_fit().llf, abs=1e-6)


def contents(path):
    with zipfile.ZipFile(path) as archive:
        return b"".join(map(archive.read, archive.namelist()))


def test_by_default_the_file_holds_nothing_of_a_subject(tmp_path):
    visits, deaths = (
        table.assign(id="patient" + table["id"].astype(str), note="unused").rename(index="row{}".format)
        for table in support.cohort(1000)
    )
    fit = joint(visits=visits, deaths=deaths).fit()
    secrets = [b"patient1", b"row1", visits["a"].iloc[0].tobytes(), visits["x"].iloc[0].tobytes()]
    for include_data in (False, True):
        fit.save(tmp_path / "fit.jva", include_data=include_data)
        written = contents(tmp_path / "fit.jva")
        assert [secret in written for secret in secrets] == [include_data] * 4
        assert b"unused" not in written
        assert b"jointva." not in written
        assert include_data or len(written) < 20_000


def test_ids_in_a_formula_are_warned_of(tmp_path):
    with pytest.warns(jv.DataWarning, match="may hold ids"):
        joint("t + I(id %in% c(1, 2, 3)) + (1 | id)").fit().save(tmp_path / "fit.jva")


def test_what_needs_the_subjects_says_so(again, tmp_path):
    loaded = again(joint_fit())
    for call in (
        lambda: loaded.random_effects,
        loaded.residuals,
        loaded.simulate,
        lambda: loaded.profile(("death", "x")),
        lambda: loaded.predict_risk(**WHEN),
        lambda: loaded.save(tmp_path / "other.jva", include_data=True),
    ):
        with pytest.raises(jv.JointVAError, match="saved without"):
            call()


N = len(DATA.deaths)
DAYS = pd.date_range("2020-03-01", periods=N, name="day")
INDEXES = {
    "range": pd.RangeIndex(5, 5 + 2 * N, 2),
    "repeated": pd.Index(np.arange(N) // 2, name=("a", 1)),
    "text": pd.Index([f"é{k}" for k in range(N)]),
    "mixed": pd.Index([k if k % 2 else (k, "a") for k in range(N)], tupleize_cols=False),
    "multi": pd.MultiIndex.from_arrays([DAYS, np.where(np.arange(N) % 2, np.nan, 1.5)]),
    "categories": pd.CategoricalIndex(["b", "a"] * (N // 2), ["b", "a"], ordered=True),
    "instants": DAYS.tz_localize("Europe/Oslo"),
    "dates": pd.Index([datetime.date(2020, 1, 1) + datetime.timedelta(k) for k in range(N)]),
    "from a database": pd.Index([Decimal(k) if k % 2 else bytes([k]) for k in range(N)]),
    "durations": DAYS - DAYS[0],
    "periods": DAYS.to_period("M"),
    "intervals": pd.interval_range(0, N),
}


@pytest.mark.parametrize("name", INDEXES)
def test_any_index(name, again):
    fit = jv.JointModel(events="Surv(stop, event) ~ x + t", data=DATA.deaths.set_axis(INDEXES[name]), time="t").fit()
    found = again(fit, include_data=True).residuals("martingale")
    assert found.index.equals(INDEXES[name])
    assert found.index.names == INDEXES[name].names


def test_pickle(again):
    for fit in (*structured_fits().values(), again(joint_fit(), include_data=True)):
        expected = fit.residuals("martingale")
        copy = pickle.loads(pickle.dumps(fit))
        assert_same(copy.residuals("martingale"), expected)
        assert_same(again(copy, include_data=True).residuals("martingale"), expected)
    assert jv.anova(pickle.loads(pickle.dumps(again(joint_fit()))), joint_fit())["statistic"].iloc[1] == 0


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    path = tmp_path / "fit.jva"
    path.write_text("earlier")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        joint_fit().save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "earlier"


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_saving_again_keeps_the_mode_and_gives_the_same_bytes(tmp_path):
    path = tmp_path / "fit.jva"
    joint_fit().save(str(path))
    path.chmod(0o600)
    first = path.read_bytes()
    joint_fit().save(path)
    assert path.stat().st_mode & 0o777 == 0o600
    assert path.read_bytes() == first
