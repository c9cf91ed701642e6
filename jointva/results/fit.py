"""The class that users see."""

from .checking import Checking
from .inference import Inference
from .plotting import Plotting
from .predicting import Predicting
from .saving import Saving
from .simulating import Simulating


class JointResults(Plotting, Checking, Predicting, Simulating, Saving, Inference):
    """What `JointModel.fit` returns. Coefficients are indexed by (submodel, term)."""
