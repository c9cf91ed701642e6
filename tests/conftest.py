"""Settings for the whole suite."""

from hypothesis import settings

# The same examples on every run, and no deadline, which a busy machine would miss.
settings.register_profile("repeatable", derandomize=True, database=None, deadline=None, max_examples=40)
settings.load_profile("repeatable")
