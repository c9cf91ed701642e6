"""A response outside its family's range, or a combination that is not supported, is named."""

import re

import numpy as np
import pytest
from extensions.support import cohort

import jointva as jv

VISITS, DEATHS = cohort()
DEATHS = DEATHS.assign(left=DEATHS["stop"], right=(DEATHS["stop"] + 1).where(DEATHS["event"] == 1))
INTERVAL, RIGHT = "Surv(left, right, type='interval2') ~ x", "Surv(start, stop, event) ~ x"


def with_cell(table, column, value):
    return table.assign(**{column: table[column].astype(float).mask(np.arange(len(table)) == 3, value)})


def marker_model(left, visits=VISITS, **options):
    return jv.JointModel(jv.Marker(f"{left} ~ t + (1 | id)", **options), data=visits, time="t")


def event_model(table=DEATHS, **events):
    return jv.JointModel(events=events, data=table, time="t", id="id")


@pytest.mark.parametrize(
    ("family", "left", "column", "values", "support"),
    [
        ("binomial", "binary", "binary", [2, -1, 0.5], "0/1"),
        ("binomial", "cbind(successes, failures)", "successes", [-1, 0.5], "whole numbers"),
        ("binomial", "cbind(successes, failures)", "failures", [-1, 0.5], "whole numbers"),
        ("poisson", "poisson", "poisson", [-1, 0.5], "whole numbers"),
        ("negbinomial", "negbinomial", "negbinomial", [-1, 0.5], "whole numbers"),
        ("gamma", "gamma", "gamma", [0, -1], "positive"),
        ("beta", "beta", "beta", [0, 1, 1.5], "strictly between 0 and 1"),
    ],
)
def test_response_out_of_range(family, left, column, values, support):
    for value in values:
        with pytest.raises(jv.DataError, match=f"{column} is {value}.* {family} family must be {support}"):
            marker_model(left, with_cell(VISITS, column, value), family=family)
    with pytest.raises(jv.DataError, match="finite"):
        marker_model(left, with_cell(VISITS, column, np.inf), family=family)


TEXT = VISITS.assign(word=np.where(VISITS["binary"], "yes", "no"), zero=0, floor=0.8)
REFUSED = {
    "Did you mean 'poisson'": lambda: jv.Marker("y ~ t", family="poison"),
    "Say which is the success": lambda: marker_model("word", TEXT, family="binomial"),
    "which has no order": lambda: marker_model("word", TEXT, family="ordinal"),
    "takes 1 value": lambda: marker_model("zero", TEXT, family="ordinal"),
    "an ordinal response takes 2 to": lambda: marker_model("a", family="ordinal"),
    "zero is constant": lambda: marker_model("zero", TEXT, family="poisson"),
    "with family='binomial'": lambda: marker_model("cbind(successes, failures)", family="poisson"),
    "supported for Gaussian markers": lambda: jv.Marker("y ~ t", family="gamma", detection_limit=1),
    "detection_limit= must be a finite number": lambda: jv.Marker("y ~ t", detection_limit=np.nan),
    "a function of one column": lambda: marker_model("I(a / assay)", detection_limit=1),
    "every value is at or below": lambda: marker_model("assay", detection_limit=1e9),
    "neither rises nor falls": lambda: marker_model("pmax(assay, 2)", detection_limit=1),
    "no column 'flor'": lambda: marker_model("assay", TEXT, detection_limit="flor"),
    "not for a recurrent event": lambda: event_model(e=jv.Event(INTERVAL, recurrent=True)),
    "only terminal event": lambda: event_model(e="Surv(stop, event, type='left') ~ x", other=RIGHT),
    "cannot have an entry": lambda: jv.Event("Surv(start, stop, event, type='left') ~ x"),
    "type 'interval' is not supported": lambda: jv.Event("Surv(left, right, event, type='interval') ~ x"),
    "before": lambda: event_model(with_cell(DEATHS, "right", 1e-6), e=INTERVAL),
    "recurrent events only": lambda: jv.Event(RIGHT, timescale="gap"),
    "cannot be recurrent": lambda: jv.Event(RIGHT, recurrent=True, transition=("a", "b")),
    "names of two states": lambda: jv.Event(RIGHT, transition=("a", "a")),
    "'other' has none": lambda: event_model(e=jv.Event(RIGHT, transition=("a", "b")), other=RIGHT),
    "return to an earlier state": lambda: event_model(
        e=jv.Event(RIGHT, transition=("a", "b")), f=jv.Event(RIGHT, transition=("b", "a"))
    ),
    "one first state": lambda: event_model(
        e=jv.Event(RIGHT, transition=("a", "c")), f=jv.Event(RIGHT, transition=("b", "c"))
    ),
    "has no events for 0": lambda: event_model(e=f"{RIGHT} + strata(event)"),
    "cannot depend on 't'": lambda: event_model(e=f"{RIGHT} + strata(t > 1)"),
    "belongs in event formulas": lambda: jv.Marker("y ~ strata(g)"),
    "contradicts the formula's own terms": lambda: event_model(e=jv.Event(f"{RIGHT} + t", baseline="penalised")),
}


@pytest.mark.parametrize("phrase", REFUSED)
def test_refusal(phrase):
    with pytest.raises(jv.JointVAError, match=re.escape(phrase)):
        REFUSED[phrase]()
