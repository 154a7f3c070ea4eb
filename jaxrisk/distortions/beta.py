"""The distortion that is a beta distribution function."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from ..numerics.domains import Domain, parameter
from ..numerics.probability import LogProbability
from .base import AnalyticDistortion

# The continued fraction needs about the square root of the larger shape in terms.
_SHAPE = Domain(0.0, 1000.0, closed_high=True)
_TERMS = 64


class BetaDistortion(AnalyticDistortion):
    """psi(u) = I_u(a, b), the regularised incomplete beta function; concave for a <= 1 <= b.

    `b=1` gives `ProportionalHazard(1 / a)` and `a=1` gives `DualPower(b)`. Both are at most 1000.
    """

    a: Float[Array, ""] = parameter(_SHAPE)
    b: Float[Array, ""] = parameter(_SHAPE)

    def formula(self, u: LogProbability) -> LogProbability:
        # JAX's `betainc` has no logarithm and no derivative in its shapes.
        upper = u.log_odds > jnp.log((self.a + 1) / (self.b + 1))
        x = u.flip_where(upper)
        a, b = jnp.where(upper, self.b, self.a), jnp.where(upper, self.a, self.b)
        log_beta = gammaln(self.a) + gammaln(self.b) - gammaln(self.a + self.b)
        log_value = a * x.log_p + b * x.log_q - log_beta - jnp.log(a * _fraction(a, b, x.p))
        below_one = jnp.minimum(log_value, -jnp.finfo(log_value.dtype).eps)
        return LogProbability.from_log(below_one).flip_where(upper)

    @property
    def is_concave(self) -> Bool[Array, ""]:
        return (self.a <= 1) & (self.b >= 1)


def _fraction(a: Array, b: Array, x: Array) -> Array:
    """1 + d_1 / (1 + d_2 / (1 + ...)) of DLMF 8.17.22, summed from its far end."""

    def outward(rest: Array, m: Array) -> tuple[Array, None]:
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        return 1 + odd / (1 + even / rest), None

    start = jnp.ones_like(a * x)
    terms = np.arange(_TERMS, dtype=start.dtype)
    return jax.lax.scan(jax.checkpoint(outward), start, terms, reverse=True)[0]
