"""Calls one half of the compiled kernels, so that they are cached: ``python compile_kernels.py gaussian|binary``."""

import sys

import jointva as jv

DEATH = "Surv(years, status2) ~ age"


def gaussian(rows):
    jv.JointModel("log(serBilir) ~ year + (1 | id)", DEATH, rows, time="year").fit("gva", solver="psqn")


def binary(rows):
    marker = jv.Marker("I(serBilir > 2) ~ year + (1 | id)", family="binomial")
    jv.JointModel(marker, DEATH, rows, time="year").fit().predict_risk(landmark=1, times=[2], alpha=None)


if __name__ == "__main__":
    {"gaussian": gaussian, "binary": binary}[sys.argv[1]](jv.datasets.load_pbc2().query("id <= 100"))
