"""An illness that may be unseen, with a marker whose residual variance differs between subjects."""

import numpy as np
import pytest
from extensions.illness_death import STATES, TERMS, Subject, cohort, events

import jointva as jv


def test_fit_and_prediction_are_their_integrals_written_out():
    visits, subjects = cohort(80)
    rng = np.random.default_rng(0)
    noise = rng.normal(size=len(visits)) * rng.lognormal(-0.3, 0.7, len(subjects))[visits["id"]]
    visits = visits.assign(y=visits["y"] + noise)
    marker = jv.Marker("y ~ t + (1 | id)", sigma="~ 1 + (1 | id)")
    parts = events(right="t + x + value(y)")
    fit = jv.JointModel({"y": marker}, parts, data=visits, event_data=subjects, time="t").fit("exact")
    values = {(name, term): fit.params[name, term] for name in STATES for term in TERMS}
    (log_sd,) = fit.params.drop([*values, ("y", "Intercept"), ("y", "t")])

    z = np.stack(np.meshgrid(*[np.linspace(-6, 6, 61)] * 2), axis=-1).reshape(-1, 2)
    prior = np.exp(-0.5 * (z**2).sum(axis=1))
    prior /= prior.sum()
    level, omega = (z @ np.linalg.cholesky(fit.cov_re.to_numpy()).T).T
    sd = np.exp(log_sd + omega)

    def weights(measured):
        errors = (measured["y"] - fit.params["y"]["Intercept"] - fit.params["y"]["t"] * measured["t"]).to_numpy()
        return prior * np.prod(np.exp(-0.5 * ((errors[:, None] - level) / sd) ** 2) / (sd * np.sqrt(2 * np.pi)), axis=0)

    total = 0.0
    survival = []
    for row in subjects.itertuples():
        subject = Subject(values, row.x, np.column_stack([level, 0 * level]))
        measured = visits[visits["id"] == row.id]
        total += np.log(weights(measured) @ subject.illness_death(row) / (prior @ subject.well(row.entry)))
        if row.left < 3 and not row.right <= 3:
            alive = [subject.well(t) + subject.ill_and_alive(row.left, t, t) for t in (3, 5)]
            before, after = alive @ weights(measured[measured["t"] <= 3])
            survival.append((row.id, after / before))
    assert fit.llf == pytest.approx(total, abs=0.02)
    ids, expected = map(list, zip(*survival[:10], strict=True))
    tables = visits[visits["id"].isin(ids)], subjects.iloc[ids]
    found = fit.predict_survival(*tables, landmark=3, times=[5], alpha=None)
    np.testing.assert_allclose(found["survival"], expected, atol=1e-3)
