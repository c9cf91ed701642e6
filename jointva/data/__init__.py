"""Turns the tables that users bring into checked rows, in order of subject and time.

A part is a marker or an event. A fit reads its parts in three steps, all in reading.py:

1. `open_sources` wraps each part's table (tables.py) and matches the subjects' ids across the tables (subjects.py).
   A part takes a subject's covariate from another part's table if its own lacks it (borrowing.py).
2. `plan_readers` validates each formula with its options, and settles which columns it reads (planning.py). The result
   is a reader for each part, which is kept with the fit so that new data are read in the same way (new_data.py).
3. `read_cohort` applies the readers (measurements.py, follow_up.py), and returns a `Cohort` (cohort.py).

The parts of large tables are read on several threads (side_by_side.py). Most of the errors and warnings are worded
in checks/.
"""
