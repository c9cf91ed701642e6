"""Dynamic prediction from a fit, and its accuracy.

A prediction is an expectation over a subject's random effects, given what is known of them at a landmark time. It goes
through these modules in turn:

    tables.py        reads the user's arguments, and subjects.py the subjects to predict for
    predictor.py     runs the prediction on each shard of subjects, and makes the table with its intervals
    landmark.py      cuts each subject's rows at the landmark, which gives the landmark history
    terms.py         writes the history's likelihood as linear functions of the random effects
    future_events.py and future_markers.py do the same for the prediction target
    pieces.py        holds the events' nodes in time, to which renewal.py and stays.py add those for gap time
    expectation.py   integrates over the random effects, and applies the delta method

own_risk.py finds the limits of a subject's own risk, and residual_life.py searches for quantiles of the survival time
through own_times.py. prognostic_index.py has the hazards' linear predictors, which reference_subject.py centres.

units.py predicts for the units of `Event(unit=)`, each of which unit_history.py turns into a subject.
Where the time of an illness is unknown (unknown_onsets.py), path_mixture.py averages over it.

standardisation/ averages predictions over a cohort.

Predicted risks are then set against the outcomes:

    validation.py and cross_validation.py predict for those at risk, who make up a ValidationSet (validation_set.py)
    outcomes.py      weights the outcomes for censoring
    measures.py      computes the AUC and the other statistics, and influence.py their errors and intervals
    scores.py        makes the tables; comparison.py pairs several fits, and the risks that outside_risks.py reads
"""
