"""Writes the files by which the tests hold later releases to the current format: ``python write_golden.py``.

Run it once for each new format version. ``--replace`` is for a version that has not been released.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import jointva as jv
from jointva.formula.functions import FUNCTIONS, OPERATORS
from jointva.storage import migrations, schema
from jointva.storage.functions import SAFE_METHODS

HERE = Path(__file__).parent


def halved(x):
    return x / 2


def tables():
    pbc2 = jv.datasets.load_pbc2()
    pbc2 = pbc2[pbc2["id"] <= 150].fillna({"hepatomegaly": "No"})
    return pbc2.assign(
        entry=pbc2["id"] % 3 * 0.03,
        centre=pbc2["id"] % 30,
        died=pd.Series(pd.Timestamp("2010-01-01"), pbc2.index).where(pbc2["status2"] == 1),
        reported=pbc2["serBilir"].astype(str).mask(pbc2["serBilir"] < 0.6, "<0.6"),
        id="p" + pbc2["id"].astype(str),
    )


def rich_fit():
    markers = {
        "bili": jv.Marker("log(serBilir) ~ ns(year, 2) + scale(age) + (year | id)", detection_limit=0.5),
        "albumin": "albumin ~ poly(year, 2) + C(drug, contr.sum) + np.cbrt(age) + halved(age) + (1 | id)",
        "stage": jv.Marker("histologic ~ year + age.clip(40, 60)", family="ordinal"),
    }
    events = {
        "death": jv.Event(
            "Surv(entry, years, status == 'dead') ~ age + strata(sex) + value(bili) + value(albumin):drug",
            baseline="penalised",
        ),
        "transplant": "Surv(entry, years, status == 'transplanted') ~ log(year) + I(age > 45) + slope(bili)",
    }
    model = jv.JointModel(markers, events, tables(), time="year", association="mean")
    return model.fit(cov_type="robust", fixed={("transplant", "log(year)"): 0.2})


def fit_with_data():
    rows = tables()[lambda own: own["id"].str.len() <= 3]
    markers = {
        "bili": "log(serBilir) ~ year + sex + (1 | id)",
        "liver": jv.Marker("I(hepatomegaly == 'Yes') ~ year + (1 | id)", family="binomial"),
    }
    model = jv.JointModel(markers, {"death": "Surv(years, status2) ~ age + year + value(bili)"}, rows, time="year")
    return model.fit("exact", cov_type="cluster", groups={own: int(own[1:]) % 30 for own in rows["id"]})


def fit_of_extracts():
    """What version 4 added: written and upper limits, a borrowed covariate, a date, rcs() and cluster()."""
    rows = tables()[lambda own: own["id"].str.len() <= 3]
    visits = rows[["id", "year", "reported"]]
    subjects = rows[["id", "years", "died", "age", "sex", "centre"]].drop_duplicates()
    bili = jv.Marker("log(reported) ~ year + sex + (1 | id)", detection_limit=True, upper_limit=20)
    death = "Surv(years, !is.na(died)) ~ rcs(age, 3) + year + value(log(reported)) + cluster(centre)"
    return jv.JointModel({"bili": bili}, {"death": death}, visits, subjects, time="year").fit("exact")


def fit_with_links():
    """What version 5 added: lagged, combined and non-linear associations, and sigma= with variability()."""
    rows = tables()[lambda own: own["id"].str.len() <= 3]
    markers = {
        "bili": jv.Marker("log(serBilir) ~ year + (1 | id)", sigma="~ sex + (1 | id)"),
        "albumin": "albumin ~ year + (1 | id)",
    }
    links = "ns(value(bili), 2) + variability(bili) + I(value(albumin, lag=1) + 2 * area(albumin, window=1))"
    return jv.JointModel(markers, {"death": f"Surv(years, status2) ~ year + {links}"}, rows, time="year").fit("exact")


def numbers(fit, with_data):
    """By name, the values and the relative tolerance: wider where a release may integrate in another way."""
    new = tables().head(15)
    stored = {
        "params": fit.params,
        "bse": fit.bse,
        "variance_components": fit.variance_components(),
        "fit": [fit.llf, fit.aic, fit.bic, fit.nobs, fit.n_subjects, fit.converged],
    }
    computed = {
        "risk": fit.predict_risk(new, landmark=1.0, times=[3.0, 6.0])[["risk", "lower", "upper"]],
        "markers": fit.predict_markers(new, times=[2.0])[["mean", "lower", "upper"]],
    }
    if with_data:
        computed |= {"random_effects": fit.random_effects, "martingale": fit.residuals("martingale").dropna()}
    groups = ((stored, 1e-9), (computed, 1e-3))
    return {name: (np.asarray(own, float).tolist(), rtol) for group, rtol in groups for name, own in group.items()}


def vocabulary():
    return {
        "fields": {name: sorted(fields) for name, fields in schema.RECORDS.items()},
        "functions": sorted({*FUNCTIONS, *OPERATORS}),
        "methods": sorted(SAFE_METHODS),
    }


if __name__ == "__main__":
    folder = HERE / f"version_{migrations.format_version()}"
    folder.mkdir(exist_ok="--replace" in sys.argv)
    (folder / "vocabulary.json").write_text(json.dumps(vocabulary(), indent=1) + "\n")
    fits = {"rich": rich_fit(), "with_data": fit_with_data(), "extracts": fit_of_extracts(), "links": fit_with_links()}
    for name, fit in fits.items():
        with_data = name != "rich"
        fit.save(folder / f"{name}.jva", include_data=with_data)
        expected = {"keys": [*fit.params.index], "numbers": numbers(fit, with_data)}
        (folder / f"{name}.json").write_text(json.dumps(expected) + "\n")
