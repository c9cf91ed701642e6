"""Draws data from a model: from its formulas and given parameters, or from a fit.

A simulation has two stages. The first settles a `StudyDesign` (study_design.py): all that does not depend on the
outcomes, which is who could be seen, when, and with what covariates. from_formulas.py reads it from the arguments of
`jointva.simulate`, and fitted_plan.py reconstructs it from a fit's tables. A study of another size has copies of the
given subjects (resampling.py).

The second stage (study.py) draws the random effects and the events (events.py), and then the markers at the visits
that take place (markers.py). It writes tables in the columns that the formulas name (inversion.py, coding.py).

A *plan* draws the designs of any number of studies: a `FittedPlan` those of a fit's own subjects, and a `FormulaPlan`
those of new ones. power.py draws their outcomes (batches.py), fits each study (analysis.py) and tests it
(hypotheses.py). power_table.py counts the rejections.

A seed must always give the same data, so the order and the sizes of the random draws are part of the behaviour.

In this folder ``e`` is an event's position in ``specs.events``, ``k`` a marker's in ``specs.markers``, and ``subject``
holds positions in the study's ``ids``.
"""
