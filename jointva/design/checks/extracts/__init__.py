"""Looks for the slips of raw extracts, which leave valid data but change the results.

Each check speaks once for all the subjects, however they are sharded. It first makes a quick test, on a sample where
one will do, which nearly all clean data pass. Only after a find does it count the rows in every shard.
"""

from ....data.cohort import Cohort
from ....data.planning import Readers
from ....data.source import PartTable
from ...shards import Shards
from .censoring_flags import warn_of_censoring_flags
from .doubled_rows import warn_of_doubled_measurements, warn_of_doubled_ties
from .missing_codes import warn_of_missing_codes, warn_of_unknown_statuses
from .numeric_categories import warn_of_numeric_categories
from .several_tests import warn_of_several_tests
from .unused_ids import warn_of_unused_ids
from .whole_tables import LocalTables, WholeTables

__all__ = ["LocalTables", "WholeTables", "check_columns", "check_rows"]


def check_columns(readers: Readers, sources: Shards[list[PartTable]]) -> None:
    """Checks the columns that the formulas use, as the tables hold them. Each shard has a source for each part.

    This comes before the rows are read, since a warning may explain an error in reading them, such as log(-99).
    """
    warn_of_missing_codes(readers, sources)
    warn_of_unknown_statuses(readers, sources)
    warn_of_numeric_categories(readers, sources)
    warn_of_censoring_flags(readers, sources)
    warn_of_unused_ids(readers, sources)


def check_rows(
    readers: Readers, sources: Shards[list[PartTable]], cohorts: Shards[Cohort], tables: WholeTables
) -> None:
    """Checks that no row which was read is a copy, and that each marker's rows are of one test."""
    warn_of_doubled_measurements(readers, cohorts, tables)
    warn_of_doubled_ties(readers, sources, tables)
    warn_of_several_tests(readers, cohorts, tables)
