"""The packed arrays, against each subject's columns evaluated on their own with plain numpy."""

import pickle
import warnings
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference_cases import case_model

import jointva as jv
from jointva.design import build, hazard_nodes
from jointva.design.episodes import BEFORE_ENTRY, CENSORING_INTERVAL
from jointva.kernels.lines import centred_sums
from jointva.kernels.records import LANES
from jointva.quadrature.time_nodes import TimeRule, cut_at

MARKER = "log(serBilir) ~ ns(year, 2) + (year | id)"


def pbc2_model(hazard, marker=MARKER, **options):
    pbc2 = jv.datasets.load_pbc2().query("id <= 45")
    pbc2 = pbc2.assign(entry=pbc2.years * (pbc2.id % 3) / 4)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jv.DataWarning)
        return jv.JointModel({"y": marker}, {"death": hazard}, pbc2, time="year", **options)


MODELS = {
    "shared nodes": lambda: pbc2_model("Surv(entry, years, status2) ~ age + bs(year, 5) + value(y) + slope(y)"),
    "shared means": lambda: pbc2_model("Surv(years, status2) ~ age + area(y)", association="mean"),
    "a singular hazard": lambda: pbc2_model("Surv(years, status2) ~ log(year) + I(year > 2) + offset(year / 9)"),
    "a covariate by time": lambda: pbc2_model("Surv(years, status2) ~ ns(year, 3) + age:year"),
    "a covariate as offset": lambda: pbc2_model("Surv(years, status2) ~ ns(year, 3) + offset(age / 50)"),
    "a covariate as multiplier": lambda: pbc2_model("Surv(years, status2) ~ ns(year, 3) + value(y) + value(y):age"),
    "a covariate in the mean": lambda: pbc2_model(
        "Surv(years, status2) ~ ns(year, 3)", "albumin ~ year + age + (1 | id)", association="mean"
    ),
    "a covariate in the random part": lambda: pbc2_model(
        "Surv(years, status2) ~ ns(year, 3)", "albumin ~ year + (I(age * year) | id)"
    ),
    "strata": lambda: pbc2_model("Surv(years, status2) ~ ns(year, 2) + strata(drug)"),
    "intervals": lambda: case_model("interval_censored"),
    "gap time": lambda: gap_time_model("ns(year, 3) + value(y)"),
    "gap time without a curve": lambda: gap_time_model("ns(year, 3) + (1 | id)", linked=False),
}


def gap_time_model(terms, linked=True):
    pbc2 = jv.datasets.load_pbc2().query("id <= 45 and id not in (10, 18, 27)")  # who have one visit
    gaps = pbc2.assign(stop=pbc2.groupby("id").year.shift(-1), again=1).dropna(subset="stop")
    visit = jv.Event(
        f"Surv(year, stop, again) ~ {terms}",
        gaps[["id", "year", "stop", "again"]],
        recurrent=True,
        timescale="gap",
        linked=linked,
    )
    return jv.JointModel({"y": MARKER}, {"visit": visit}, pbc2, time="year")


def design_of(model):
    return model._prepared.design


def plain_nodes(hazard, scaling, level):
    """Each node's subject, phase and weight, and its whitened phi and z."""
    segments = hazard.segments
    segment, clock, weight = hazard.rule.nodes(segments.start, segments.stop, level)
    z, random, offset = hazard.columns_at(hazard.points(segments.row[segment], clock, weight))
    phi = scaling.phi.transform.T @ random[scaling.phi.kept]
    return segments.subject[segment], segments.phase[segment], weight, offset, phi, scaling.z_transform.T @ z


@pytest.mark.parametrize("points_in_a_batch", [150, 1 << 15])
@pytest.mark.parametrize("name", MODELS)
def test_each_lane_holds_its_subjects_nodes(name, points_in_a_batch, monkeypatch):
    monkeypatch.setattr(hazard_nodes, "POINTS_IN_A_BATCH", points_in_a_batch)
    design = design_of(MODELS[name]())
    (packed,) = design.packed(1).items
    hazard, scaling = packed.shard.hazards[0], design.info.hazards[0]

    for level in (0, 2):
        subject, phase, weight, offset, phi, z = plain_nodes(hazard, scaling, level)
        expected = np.vstack([weight * np.exp(offset), phi, z[len(hazard.columns.constant.names) :]])
        hazards = packed.hazards(level).follow_up
        for index, position in enumerate(packed.position):
            group, lane = divmod(position, LANES)
            start, row_length, n_packs, _ = hazards.spans[group, 0]
            found = hazards.nodes[start + row_length * np.arange(len(expected))[:, None] + np.arange(n_packs), lane]
            own = expected[:, (subject == index) & (phase != CENSORING_INTERVAL)]
            np.testing.assert_allclose(found[:, found[0] != 0], own, rtol=1e-9, atol=1e-10)

    # On the coarsest nodes, the formula's whitened columns are orthonormal over the time at risk.
    _, phase, weight, _, _, z = plain_nodes(hazard, scaling, 0)
    weight = weight * (phase != BEFORE_ENTRY)
    z = z[: len(hazard.columns.order)]
    np.testing.assert_allclose((z * weight) @ z.T / weight.sum(), np.eye(len(z)), atol=1e-8)


def test_phi_is_orthonormal_with_a_small_weight_before_entry_and_at_events():
    design = design_of(MODELS["shared nodes"]())
    hazard, scaling = design.shards.items[0].hazards[0], design.info.hazards[0]
    _, phase, weight, _, phi, _ = plain_nodes(hazard, scaling, 0)
    weight = np.where(phase == BEFORE_ENTRY, 0.01, 1) * weight / weight[phase != BEFORE_ENTRY].sum()
    at_events = scaling.phi.transform.T @ hazard.columns_at(hazard.observed).random[scaling.phi.kept]
    products = (phi * weight) @ phi.T + 0.01 * at_events @ at_events.T / at_events.shape[1]
    np.testing.assert_allclose(products, np.eye(len(phi)), atol=1e-10)


def test_kept_columns_change_nothing_and_are_not_pickled(monkeypatch):
    kept = design_of(MODELS["shared nodes"]())
    monkeypatch.setattr(build, "_LITTLE_MEMORY", 0)
    fresh = design_of(MODELS["shared nodes"]())
    assert len(pickle.dumps(kept)) < 1.02 * len(pickle.dumps(fresh))
    first, second = (design.packed(1).items[0] for design in (kept, fresh))
    np.testing.assert_equal(tuple(first.visits), tuple(second.visits))
    np.testing.assert_equal(tuple(first.hazards(0).follow_up), tuple(second.hazards(0).follow_up))


def test_a_faulty_value_at_shared_nodes_is_counted_for_every_subject():
    def message(term):
        with pytest.raises(jv.DataError, match="infinite or undefined during follow-up") as error:
            pbc2_model(f"Surv(years, status2) ~ ns(year, 3) + {term}")
        return str(error.value).partition("is infinite")[2]

    assert message("log(year - 0.05)") == message("log(year - 0.05):age")


@given(st.integers(0, 999), st.integers(0, 6), st.booleans())
def test_nodes_are_those_of_gauss_and_legendre(seed, level, singular):
    rng = np.random.default_rng(seed)
    start, stop = np.sort(rng.uniform(1, 4, (2, rng.integers(0, 6))), axis=0)
    rule = TimeRule(1.0, 4.0, np.empty(0), singular)
    interval, t, weight = rule.nodes(start, stop, level)
    power = (3, 4, 5, 6, 8, 10, 12)[level] if singular else 1
    assert len(t) == rule.counts(start, stop, level).sum()
    for i, count in enumerate(rule.counts(start, stop, level)):
        x, w = np.polynomial.legendre.leggauss(count)
        low, high = ((np.array([start[i], stop[i]]) - 1) / 3) ** (1 / power)
        u = low + (high - low) * (x + 1) / 2
        np.testing.assert_allclose(t[interval == i], 1 + 3 * u**power, rtol=1e-12)
        np.testing.assert_allclose(weight[interval == i], w / 2 * (high - low) * 3 * power * u ** (power - 1), 1e-9)


@given(st.integers(0, 999))
def test_subintervals_are_alike_if_they_fill_the_same_span(seed):
    rng = np.random.default_rng(seed)
    rule = TimeRule(0.0, 6.0, np.sort(rng.choice([1.0, 2.0, 4.0, 5.0], rng.integers(0, 5), replace=False)), False)
    _, start, stop = cut_at(*np.sort(rng.integers(0, 7, (2, 12)), axis=0).astype(float), rule.knots)
    edges = [0.0, *rule.knots, 6.0]
    pairs = list(zip(start, stop, strict=True))
    expected = [pairs.index(pair) if set(pair) <= set(edges) else i for i, pair in enumerate(pairs)]
    assert rule.first_alike(start, stop).tolist() == expected


@given(st.integers(0, 999))
def test_centred_sums_are_those_of_a_covariance_matrix(seed):
    rng = np.random.default_rng(seed)
    bounds = np.append(0, rng.integers(1, 6, 5).cumsum())
    t, values = rng.normal(50, 1, (2, bounds[-1]))
    products, squares = np.empty((2, 5))
    centred_sums(bounds, t, values, products, squares)
    for run, (first, end) in enumerate(pairwise(bounds)):
        expected = (end - first) * np.cov(t[first:end], values[first:end], ddof=0)[1]
        np.testing.assert_allclose([products[run], squares[run]], expected, atol=1e-11)
