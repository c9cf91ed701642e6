"""Random small studies, drawn from every family, link, event structure and time scale."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from kinds import KINDS

import jointva as jv

FEWEST_EVENTS = 8  # and three for each covariate and association
RANDOM_EFFECTS = {"(1 | id)": 1, "(t | id)": 2, "(t || id)": 2, "(t + I(t^2) | id)": 3}
OTHER_MARKERS = ["binary", "binomial", "poisson", "large counts", "negbinomial", "gamma", "beta", "ordinal", "limit"]
STRUCTURES = {
    "one event": 0.2,
    "competing": 0.12,
    "recurrent": 0.12,
    "gap time": 0.08,
    "terminal frailty": 0.08,
    "interval censored": 0.1,
    "multi-state": 0.1,
    "strata": 0.1,
    "penalised": 0.1,
}
KIND_EVERY = 4  # each fourth seed takes the next of the links and event structures in kinds/
FIRST_AGE = 50.0  # on the age scale, the age is FIRST_AGE + YEARS_IN_A_UNIT * t
YEARS_IN_A_UNIT = 5.0


class Study(NamedTuple):
    model: jv.JointModel
    kinds: list[str]  # of its markers, its event structure and its time scale


@dataclass
class Truth:
    """What is drawn, part by part."""

    markers: dict[str, jv.Marker] = field(default_factory=dict)
    events: dict[str, dict[str, Any]] = field(default_factory=dict)  # the arguments of each Event
    params: dict[str, dict[str, float]] = field(default_factory=dict)
    frailty_variances: list[float] = field(default_factory=list)
    has_slope: dict[str, bool] = field(default_factory=dict)  # whether a marker's slopes differ between subjects


def random_covariance(rng: np.random.Generator, bars: list[str]) -> np.ndarray:
    """A quarter of the variances after a marker's first are zero."""
    sizes = [RANDOM_EFFECTS[bar] for bar in bars]
    first = np.cumsum([0, *sizes])
    d = first[-1]
    correlation = np.corrcoef(rng.normal(size=(d, d + rng.choice([1, 8])))).reshape(d, d)
    for start, bar in zip(first, bars, strict=False):
        if "||" in bar:
            correlation[start + 1] = correlation[:, start + 1] = np.eye(d)[start + 1]
    sd = np.concatenate([[1.0, 0.3, 0.04][:size] * np.exp(0.4 * rng.normal(size=size)) for size in sizes])
    sd[(rng.random(d) < 0.25) & ~np.isin(np.arange(d), first)] = 0.0
    return correlation * np.outer(sd, sd)


def random_visits(rng: np.random.Generator, entry: np.ndarray) -> pd.DataFrame:
    """Some subjects are seen once, and some thirty times."""
    n = len(entry)
    counts = np.minimum(1 + rng.poisson(rng.choice([3, 6]) * rng.lognormal(0, rng.choice([0.1, 0.9]), n)), 30)
    subject = np.repeat(np.arange(n), counts)
    is_first = np.append(True, subject[1:] != subject[:-1])
    return pd.DataFrame({"id": subject, "t": entry[subject] + np.where(is_first, 0, rng.uniform(0, 4, len(subject)))})


def add_marker(truth: Truth, rng: np.random.Generator, name: str, kind: str, bar: str) -> None:
    response = f"cbind({name}, size - {name})" if kind == "binomial" else name
    family = {"binary": "binomial", "large counts": "poisson", "limit": "gaussian"}.get(kind, kind)
    params = {"Intercept": rng.normal(0, 0.7), "t": rng.normal(0, 0.2), "x": rng.normal(0, 0.5)}
    params["Intercept"] += {"poisson": 1.0, "negbinomial": 2.0, "large counts": rng.uniform(5, 9)}.get(kind, 0.0)
    params |= {
        "negbinomial": {"log(theta)": rng.uniform(0, 1.5)},
        "gamma": {"log(shape)": rng.uniform(0, 2.5)},
        "beta": {"log(precision)": rng.uniform(2.5, 4)},
        "ordinal": {"0|1": -1.5, "1|2": 0.0, "2|3": 1.2},
    }.get(kind, {})
    limit = params["Intercept"] - 0.7 if kind == "limit" else None
    if kind == "ordinal":
        del params["Intercept"]
    truth.markers[name] = jv.Marker(f"{response} ~ t + x + {bar}", family=family, detection_limit=limit)
    truth.params[name] = params


def add_event(truth: Truth, rng: np.random.Generator, name: str, outcome: str, level: float, **options: Any) -> None:
    """A Weibull hazard with a covariate and random associations. ``extra`` adds terms to its formula."""
    strength = rng.choice([0.0, 0.5, 1.5], p=[0.15, 0.55, 0.3])
    links = {}
    for marker in rng.permutation(list(truth.markers))[: rng.integers(1, len(truth.markers) + 1)]:
        kind = rng.choice(["value", "slope", "area"], p=[0.7, 0.15, 0.15]) if truth.has_slope[marker] else "value"
        links[f"{kind}({marker})"] = strength * rng.choice([-1, 1]) * {"value": 1, "slope": 2, "area": 0.4}[kind]
    truth.params[name] = {"Intercept": level, "x": rng.normal(0, 0.4), "log(t)": rng.uniform(-0.3, 0.6)}
    truth.params[name] |= {link: value / np.sqrt(len(links)) for link, value in links.items()}
    truth.events[name] = {"formula": f"{outcome} ~ x + {' + '.join(links)}{options.pop('extra', '')}", **options}


def add_events(truth: Truth, rng: np.random.Generator, structure: str) -> None:
    if structure == "multi-state":
        add_event(truth, rng, "ill", "Surv(start, stop, ill)", rng.uniform(-2, -1), transition=("well", "ill"))
        add_event(truth, rng, "death", "Surv(start, stop, death)", rng.uniform(-3, -2), transition=("well", "dead"))
        add_event(truth, rng, "later", "Surv(onset, end, later)", rng.uniform(-2, -1), transition=("ill", "dead"))
    elif structure == "interval censored":
        add_event(truth, rng, "death", "Surv(left, right, type='interval2')", rng.uniform(-3, -1))
    elif structure == "terminal frailty":
        add_event(truth, rng, "death", "Surv(start, stop, death)", rng.uniform(-2, -0.5), extra=" + (1 | id)")
        truth.frailty_variances.append(rng.choice([0.0, 0.3, 1.0]))
    else:
        add_event(truth, rng, "death", "Surv(start, stop, death)", rng.uniform(-4, -1))
    if structure == "competing":
        add_event(truth, rng, "dropout", "Surv(start, stop, dropout)", rng.uniform(-4, -1))
    if structure in ("recurrent", "gap time"):
        timescale = "gap" if structure == "gap time" else "calendar"
        options = {"extra": " + (1 | id)", "recurrent": True, "timescale": timescale}
        add_event(truth, rng, "relapse", "Surv(start, stop, relapse)", rng.uniform(-1.5, 0), **options)
        truth.frailty_variances.append(rng.choice([0.0, 0.3, 1.0]))


def count_events(name: str, table: pd.DataFrame, by_stratum: bool) -> int:
    if "right" in table:
        return int(np.isfinite(table["right"]).sum())
    return int(table.groupby(table["x"] > 0)[name].sum().min() if by_stratum else table[name].sum())


def in_years_of_age(table: pd.DataFrame) -> pd.DataFrame:
    times = table.columns.intersection(["t", "start", "stop", "onset", "end"])
    return table.assign(**{column: FIRST_AGE + YEARS_IN_A_UNIT * table[column] for column in times})


def random_study(rng: np.random.Generator) -> Study | None:
    """None if an event is too rare for its coefficients to be identified."""
    structure = rng.choice(list(STRUCTURES), p=list(STRUCTURES.values()))
    scale = rng.choice(["time on study", "late entry", "age"], p=[0.55, 0.2, 0.25])
    if structure == "interval censored":  # whose late entry is among the kinds
        scale = "time on study"
    n_markers = rng.integers(1, 5)
    n_other = min(rng.choice(3, p=[0.5, 0.4, 0.1]), n_markers)
    kinds = [*rng.choice(OTHER_MARKERS, n_other), *["gaussian"] * (n_markers - n_other)]
    fewest_subjects = 200 if structure == "terminal frailty" else 100 if n_other else 40
    n = int(np.exp(rng.uniform(np.log(fewest_subjects), np.log(401))))

    truth = Truth()
    with_curvature = [0.3, 0.45, 0.15, 0.1]
    without_curvature = [0.4, 0.45, 0.15, 0.0]
    bars = [
        rng.choice(
            list(RANDOM_EFFECTS), p=with_curvature if kind == "gaussian" and scale != "age" else without_curvature
        )
        for kind in kinds
    ]
    cov_re = random_covariance(rng, bars)
    first = np.cumsum([0, *(RANDOM_EFFECTS[bar] for bar in bars)])
    for k, (kind, bar) in enumerate(zip(kinds, bars, strict=True)):
        add_marker(truth, rng, f"y{k}", kind, bar)
        truth.has_slope[f"y{k}"] = RANDOM_EFFECTS[bar] > 1 and cov_re[first[k] + 1, first[k] + 1] > 0
    add_events(truth, rng, structure)

    entry = rng.uniform(0, {"time on study": 0, "late entry": 1, "age": 3}[scale], n)
    is_plain = np.array([kind == "gaussian" for kind in kinds if kind in ("gaussian", "limit")], dtype=bool)
    errors = np.exp(rng.normal(-0.7, 0.4, len(is_plain)))
    error_correlation = np.where(np.eye(len(errors)), 1.0, 0.3 * np.outer(is_plain, is_plain))
    covariates = pd.DataFrame({"id": np.arange(n), "x": rng.normal(size=n), "size": 8, "entry": entry})
    covariates["last"] = entry + np.minimum(1.1 + rng.exponential(8, n), 4.5)
    study = jv.simulate(
        truth.markers,
        {name: jv.Event(**arguments, baseline="weibull") for name, arguments in truth.events.items()},
        time="t",
        params=truth.params,
        cov_re=cov_re,
        cov_resid=np.outer(errors, errors) * error_correlation if len(errors) else None,
        cov_frailty=np.diag(truth.frailty_variances) if truth.frailty_variances else None,
        covariates=covariates,
        visits=random_visits(rng, entry),
        entry="entry",
        censoring="last",
        seed=rng,
    )
    for name in truth.events:
        n_coefficients = len(truth.params[name]) - 2
        if count_events(name, study.tables[name], structure == "strata") < max(FEWEST_EVENTS, 3 * n_coefficients):
            return None

    visits = study.data.copy()
    for name in list(truth.markers)[1:]:
        visits.loc[rng.random(len(visits)) < rng.choice([0, 0.3]), name] = np.nan
    on_scale = in_years_of_age if scale == "age" else lambda table: table
    events = {}
    for name, arguments in truth.events.items():
        baseline = rng.choice([None, None, "weibull", "gompertz"])
        if structure == "penalised":
            baseline = "penalised"
        elif structure == "terminal frailty":  # which a free baseline leaves unidentified
            baseline = "weibull"
        formula = arguments["formula"] + " + strata(x > 0)" * (structure == "strata")
        events[name] = jv.Event(
            **arguments | {"formula": formula}, data=on_scale(study.tables[name]), baseline=baseline
        )
    markers = truth.markers
    if scale == "age":  # an intercept and a slope that are independent at the origin are not so at birth
        markers = {
            name: jv.Marker(
                marker.formula.replace("(t ||", f"(I(t - {FIRST_AGE}) ||"),
                family=marker.family,
                detection_limit=marker.detection_limit,
            )
            for name, marker in markers.items()
        }
    origin = FIRST_AGE if scale == "age" else 0.0
    model = jv.JointModel(markers, events, on_scale(visits), time="t", origin=origin, association="deviation")
    return Study(model, [*dict.fromkeys(map(str, kinds)), str(structure), str(scale)])


def study_of(seed: int) -> Study:
    if seed % KIND_EVERY == KIND_EVERY - 1:
        kind = list(KINDS)[seed // KIND_EVERY % len(KINDS)]
        arguments, _ = KINDS[kind](seed, True)
        return Study(jv.JointModel(**arguments), [kind])

    rng = np.random.default_rng(seed)
    while True:
        try:
            if (study := random_study(rng)) is not None:
                return study
        except jv.DataError as error:
            if "the hazard is too high" not in str(error):  # for the simulation to draw
                raise
