"""Lays out a shard's scaled columns as the kernels read them, which is eight subjects side by side.

kernels/records.py describes the resulting records, and design/__init__.py says what z, phi and x are. The words for the
layout are these:

group, lane
    The kernels work on a group of `LANES` (eight) subjects at once. Each subject has one lane of a vector register.
position
    A subject's place in that order: ``group * LANES + lane``. Subjects of like size are put in the same group.
pack
    One number for each lane. It is the last axis of every array of floats that the kernels read.
node
    One term of a sum in the integrand: a quadrature node in time, or a measurement that is a density term.
phase
    Whether a node in time lies before entry, in the time at risk, or in a censoring interval. See episodes.py.
block
    The nodes of one kind: those of one event, of one marker's density terms, or of one event's censoring intervals.
    A block is stored as a matrix with one long row for the weights and one for each column of the design.
slot
    Where one node of one subject lies in such a row: ``pack * LANES + lane``. The lanes of a group move in step, so
    subjects with fewer nodes than the others are padded with slots of zero weight.
    A hazard's columns are zero there too.
span
    The range of packs that one group reads in every row of one block.
run
    Gaussian measurements are not nodes, as they are integrated exactly. They are stored in runs. A run has, in each
    lane, those visits of the subject at which one and the same set of markers was seen. See visits.py.

Here is one row of an event's block, with three lanes in place of eight. A letter is a node of the subject with that
name, and a dot is padding::

              |       group 0        |    group 1
              | before  |  at risk   | before  | at risk
              | entry   |            | entry   |
    lane 0    | a a     | a a a .    | d       | d d
    lane 1    | . .     | b b b b    | e       | e .
    lane 2    | c .     | c c . .    | .       | f f
    pack        0 1       2 3 4 5      6         7 8

Group 0's span is packs 0 to 5 for the follow-up, and packs 0 to 1 for the entry term. Subject c's first node at risk
has the slot 2 * 3 + 2.
"""
