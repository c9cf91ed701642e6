"""The sizes past which a model is refused as soon as it is made. docs/data.md lists them for users."""

MAX_MARKERS = 50
MAX_RANDOM_EFFECTS = 100  # of one subject, frailties included
MAX_CATEGORIES = 50  # of an ordinal marker
MAX_COLUMNS = 1_000  # in the design matrix of one part (a marker or an event)
MAX_PARAMETERS = 8_000  # variances and covariances included
MAX_TIME_FUNCTIONS = 40  # K: distinct functions of time that multiply random effects, over all hazards
MAX_NODES_PER_SUBJECT = 100_000  # of the quadrature in time
MAX_LINK_ARGUMENTS = 4  # of the non-linear associations in one hazard
MAX_RANDOM_SIGMAS = 3  # markers whose residual variance has a random effect
