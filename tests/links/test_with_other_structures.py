"""Non-linear links beside the other extensions.

A first power takes the whole route of a non-linear link, and must give what the linear link does.
"""

import numpy as np
import pytest
from extensions import illness_death
from scipy import special

import jointva as jv

VISITS, SUBJECTS = illness_death.cohort(100)
UNTIL_FOUND, _ = illness_death.until_found(VISITS, SUBJECTS)
MARKER = "y ~ t + (1 | id)"
DEATH = "Surv(entry, stop, dead) ~ t + {}"


def interval_censored(link):
    return MARKER, illness_death.events(["ill"], f"t + {link}", as_transitions=False), SUBJECTS


def unseen_illness(link):
    return MARKER, illness_death.events(right=f"t + {link}"), SUBJECTS


def clock_reset(link):
    is_ill = SUBJECTS["onset"] < SUBJECTS["stop"]
    well = SUBJECTS.assign(ill=is_ill, end=SUBJECTS[["onset", "stop"]].min(axis=1))
    later = f"Surv(onset, stop, dead) ~ t + {link}"
    events = {
        "ill": jv.Event(f"Surv(entry, end, ill) ~ t + {link}", well, transition=("well", "ill")),
        "later": jv.Event(later, SUBJECTS[is_ill], transition=("ill", "dead"), timescale="gap"),
    }
    return MARKER, events, None


def two_eyes(link):
    eyes = SUBJECTS.loc[SUBJECTS.index.repeat(2)].assign(eye=["left", "right"] * len(SUBJECTS))
    right_fails = (eyes["eye"] == "right") & (eyes["onset"] < eyes["stop"])
    eyes = eyes.assign(stop=eyes["stop"].mask(right_fails, eyes["onset"]), dead=eyes["dead"].mask(right_fails, 1))
    return MARKER, {"blind": jv.Event(DEATH.format(link), unit="eye")}, eyes.reset_index(drop=True)


def random_variance(link):
    return jv.Marker("z ~ t + (1 | id)", sigma="~ (1 | id)"), DEATH.format(f"variability(y) + {link}"), SUBJECTS


def detection_limit(link):
    return jv.Marker(MARKER, detection_limit=0.5), DEATH.format(link), SUBJECTS


def fitted(structure, link):
    marker, events, subjects = structure(link)
    rng = np.random.default_rng(0)
    noise = rng.normal(size=len(VISITS)) * rng.lognormal(-0.3, 0.8, len(SUBJECTS))[VISITS["id"]]
    visits = VISITS.assign(z=VISITS["y"] + noise)
    if structure is interval_censored:
        visits = UNTIL_FOUND
    return jv.JointModel({"y": marker}, events, visits, subjects, time="t", association="mean").fit("exact")


@pytest.mark.parametrize(
    "structure", [interval_censored, unseen_illness, clock_reset, two_eyes, random_variance, detection_limit]
)
def test_a_first_power_is_the_linear_link(structure):
    linear, power = (fitted(structure, link) for link in ("value(y)", "I(value(y)^1)"))
    assert power.llf == pytest.approx(linear.llf, abs=5e-3)
    np.testing.assert_allclose(np.sort(power.params), np.sort(linear.params), atol=2e-3)
    np.testing.assert_allclose(np.sort(power.bse), np.sort(linear.bse), rtol=0.01)
    risks = [fit.predict_risk(landmark=2, times=[4], alpha=None)["risk"] for fit in (power, linear)]
    np.testing.assert_allclose(*risks, atol=1e-3)


@pytest.mark.filterwarnings("ignore::jointva.ApproximationWarning")
def test_a_u_shape_with_interval_censoring_is_its_likelihood_written_out():
    marker, events, subjects = interval_censored("value(y) + I(value(y)^2)")
    model = jv.JointModel({"y": marker}, events, UNTIL_FOUND, subjects, time="t")
    fit = model.fit("exact")

    z = np.linspace(-7, 7, 141)
    log_prior = special.log_softmax(-0.5 * z**2)
    level = fit.params["y", "Intercept"] + z[:, None] * np.sqrt(fit.cov_re.iloc[0, 0])
    variance = fit.cov_resid.iloc[0, 0]
    nodes, weights = np.polynomial.legendre.leggauss(20)

    def survival(stop):
        t = stop * (1 + nodes) / 2
        y = level + fit.params["y", "t"] * t
        intercept, trend, linear, square = fit.params["ill"]
        return np.exp(-stop / 2 * np.exp(intercept + trend * t + linear * y + square * y**2) @ weights)

    total = 0.0
    for row, (_, measured) in zip(subjects.itertuples(), UNTIL_FOUND.groupby("id"), strict=True):
        errors = (measured["y"] - fit.params["y", "t"] * measured["t"]).to_numpy() - level
        log_density = -0.5 * (errors**2 / variance + np.log(2 * np.pi * variance)).sum(axis=1)
        outcome = survival(row.left) - (0 if np.isnan(row.right) else survival(row.right))
        total += special.logsumexp(log_prior + log_density, b=outcome)
        total -= special.logsumexp(log_prior, b=survival(row.entry))
    assert fit.llf == pytest.approx(total, abs=5e-3)
    assert total - 0.5 < model.fit("gva").llf < total
