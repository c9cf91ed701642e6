"""A subject of each kind of model, both as tables for jointva and as the Monte Carlo of brute_force.py."""

from functools import cache
from typing import NamedTuple

from prediction import models
from prediction.brute_force import Subject
from prediction.models import DATA, ILLNESS, LATE
from prediction.models import own as rows_of
from prediction.test_against_brute_force import COMPETING, DEATH, relapsing, subject
from prediction.test_intervals import most_measured, most_relapsing, truth_of_family

LANDMARK = 1.5
N_DRAWS = 1 << 11
NAMES = ["weibull", "competing", "recurrent", "gap", "healthy", "ill", "binomial", "ordinal", "poisson", "gaussian"]


class Case(NamedTuple):
    fit: object
    tables: tuple
    truth: Subject  # given the history up to LANDMARK
    transitions: dict = DEATH
    state: str = "alive"
    recurrent: tuple = ()  # on calendar time
    last_relapse: float | None = None  # on gap time

    def each_draw(self, truth, time):
        """Survival and each event's risk, for every draw of the random effects."""
        inside, numbers = truth.follow_each_draw(LANDMARK, time, self.transitions, self.state, self.recurrent)
        return sum(inside[name] for name in {before for before, _ in self.transitions.values()}), numbers


def _illness(state):
    fit, tables = models.illness(), models.illness_tables()
    onset = tables["late_death"].query("start > 2" if state == "healthy" else "start < 1.2 and stop > 1.5").iloc[0]
    who, until = onset["id"], min(onset["start"], LANDMARK)
    at_risk = {"onset": (0.0, until), "death": (0.0, until), "late_death": (until, LANDMARK)}
    events = {"onset": [onset["start"]]} if state == "ill" else {}
    truth = subject(fit, DATA, who, LANDMARK, at_risk, events=events, n_draws=N_DRAWS)
    new_data = rows_of(DATA.visits, who), {name: rows_of(table, who) for name, table in tables.items()}
    return Case(fit, new_data, truth, ILLNESS, state)


@cache
def case_of(name):
    if name == "weibull":
        truth = subject(models.simple(), DATA, 3, LANDMARK, ["death"], n_draws=N_DRAWS)
        return Case(models.simple(), (rows_of(DATA.visits, 3),), truth)
    if name == "competing":  # and a late entry
        who = LATE.deaths.query("0.5 < start < 1.2 and stop > 1.5")["id"].iloc[0]
        truth = subject(models.competing(), LATE, who, LANDMARK, [*COMPETING], n_draws=N_DRAWS)
        return Case(models.competing(), (rows_of(LATE.visits, who),), truth, COMPETING, "event-free")
    if name == "recurrent":
        who, tables = most_relapsing()
        truth, _ = relapsing(models.recurrent(), who, LANDMARK, n_draws=N_DRAWS)
        return Case(models.recurrent(), tables, truth, recurrent=("relapse",))
    if name == "gap":
        fit, (who, tables) = models.recurrent("gap", "log(t)"), most_relapsing()
        truth, times = relapsing(fit, who, LANDMARK, gap_time=("relapse",), n_draws=N_DRAWS)
        return Case(fit, tables, truth, last_relapse=times[-1])
    if name in ("healthy", "ill"):
        return _illness(name)
    visits = most_measured(name)  # a family; the Gaussian has a detection limit
    return Case(models.of_family(name), (visits,), truth_of_family(name, visits, {"death": (0.0, LANDMARK)}, N_DRAWS))
