"""Turns the text of a formula into frozen specifications, which give the same columns for any rows.

The first stage needs no data:

- `syntax` parses the text into a tree.
- `terms` reads a right-hand side as terms, whose products and powers `algebra` expands.
- `parts` checks a whole marker formula or event formula.
- `marker_names` finds the marker that an association means, and `spelling` reads abbreviated arguments.
- `scope` keeps the user's variables that a formula mentions.

The second stage binds the terms to the fitted rows, and freezes the knots, levels and scales that it learns there:

- `samples` summarises the fitted rows, whether they are in memory or on a cluster.
- `names` resolves a name to a column, a variable, or one of the built-in `functions` and `learners`.
- `expressions` turns a tree into an expression that can be evaluated on any rows.
- `bases` builds splines and polynomials, on the `knots` that R would choose.
- `labels` holds categories and their contrasts.
- `factors` gives each factor of a term its columns, and `columns` multiplies them into a design matrix.
"""
