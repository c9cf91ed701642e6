"""The sizes past which a model is refused at once. docs/data.md lists them."""

MAX_MARKERS = 50
MAX_RANDOM_EFFECTS = 100  # a subject's, frailties included
MAX_CATEGORIES = 50  # of an ordinal marker
MAX_COLUMNS = 1_000  # in one part
MAX_PARAMETERS = 8_000
MAX_TIME_FUNCTIONS = 40  # K: distinct functions of time that multiply random effects, over all hazards
MAX_NODES_PER_SUBJECT = 100_000
