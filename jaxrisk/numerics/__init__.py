"""Parameter domains, failure reporting, special functions, roots and quadrature."""

from .domains import Domain, parameter
from .failure import AccuracyError, Evaluation, ParameterError, Status
from .probability import LogProbability

__all__ = [
    "AccuracyError",
    "Domain",
    "Evaluation",
    "LogProbability",
    "ParameterError",
    "Status",
    "parameter",
]
