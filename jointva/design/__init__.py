"""Turns a model's formulas and checked rows into the arrays that the kernels read.

`build.build_design` is the place to start. The work has three stages:

1. The formulas are bound to the data, which fixes their knots, levels and columns (markers.py, events.py, baseline.py).
   The result is a `ModelSpec`, in the user's units.
2. All shards of subjects agree on a scaling of those columns (markers.py, hazard_scaling.py, structure.py). The
   `ModelSpec` and the scalings make up the `DesignInfo`, which a saved fit keeps.
3. Each shard evaluates its scaled columns, and lays them out for the kernels (shard_design.py, packing/).

The last two need the same columns, and get them from shard_columns.py. Between them, checks/ warns of models that can
be fitted but mislead.

The symbols are those of docs/method.md. A marker's linear predictor is X beta + M O, where O holds the subject's d
random effects. A log hazard is z(t)'gamma + phi(t)'x, plus an offset:

z
    The columns of the log hazard's fixed part: the baseline, the covariates, and under ``association="mean"`` the
    columns of the linked markers' means. See hazard_columns.py.
random columns
    The functions of time that multiply a random effect in the log hazard: 1 for a frailty, and for each association
    the value, slope or area of its marker's columns M. They can be dependent, as the slope of t is the value of 1.
phi
    An orthonormal basis of the random columns, which may have fewer functions than they do. See hazard_scaling.py.
x
    The subject's coefficients of phi, x = C'O, where C is linear in the associations alpha. The likelihood needs a
    numerical integral over the K entries of x only. See structure.py.

A design matrix is stored as (columns, points), so that each column is contiguous. That is the transpose of R's.
"""
