"""Wang's transform."""

from jaxtyping import Array, Bool, Float

from ..numerics.domains import parameter
from ..numerics.normal import normal_cdf, normal_quantile
from ..numerics.probability import LogProbability
from .base import AnalyticDistortion


class Wang(AnalyticDistortion):
    """psi(u) = Phi(Phi^-1(u) + shift), concave for shift >= 0.

    It moves a normal law down by `shift` standard deviations.
    """

    shift: Float[Array, ""] = parameter()

    def formula(self, u: LogProbability) -> LogProbability:
        return normal_cdf(normal_quantile(u) + self.shift)

    def _inverse_formula(self, level: LogProbability) -> LogProbability:
        return normal_cdf(normal_quantile(level) - self.shift)

    @property
    def is_concave(self) -> Bool[Array, ""]:
        return self.shift >= 0
