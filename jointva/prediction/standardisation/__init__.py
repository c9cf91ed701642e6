"""What a cohort would have seen had one covariate been set for everybody: the g-formula, and mediation by it.

scenarios.py takes the subjects' covariates at baseline, and sets the one covariate
levels.py    chooses its levels, and checks that setting it means what the user thinks
outcomes.py  says what is averaged: a risk, survival, restricted mean survival or a marker's mean
means.py     averages that over the cohort in each scenario, and gives the averages' covariance
subsample.py lets a few hundred subjects stand for a large cohort
tables.py    turns the averages into the tables of `standardise` and `mediation`
"""

from .tables import mediation, standardise

__all__ = ["mediation", "standardise"]
