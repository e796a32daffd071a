"""What estimators return."""

from estimax._checks.warning import EstimationWarning
from estimax.results._bound import Bound
from estimax.results._estimate import Estimate
from estimax.results._status import EstimationError, Status

__all__ = ["Bound", "Estimate", "EstimationError", "EstimationWarning", "Status"]
