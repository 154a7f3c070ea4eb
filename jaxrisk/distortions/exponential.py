"""The distortion with an exponential spectrum."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..numerics.domains import NONNEGATIVE, parameter
from ..numerics.elementary import exprel
from ..numerics.probability import LogProbability
from .base import AnalyticDistortion


class ExponentialSpectrum(AnalyticDistortion):
    """psi(u) = (1 - exp(-aversion u)) / (1 - exp(-aversion)).

    Its spectrum is proportional to exp(-aversion u). Kim's parameter r is 1 / aversion.
    """

    aversion: Float[Array, ""] = parameter(NONNEGATIVE)

    def formula(self, u: LogProbability) -> LogProbability:
        k = self.aversion
        log_ratio = jnp.log(exprel(-k * u.p) / exprel(-k * u.q))
        return LogProbability.from_log_odds(u.log_odds + k * u.p + log_ratio)

    @property
    def is_concave(self) -> Bool[Array, ""]:
        return jnp.asarray(True)
