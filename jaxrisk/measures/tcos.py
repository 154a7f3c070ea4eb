"""The T-COS method of Sun, Gan and Vanmaele."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..distortions import Distortion
from ..fourier import cosine
from ..laws.base import Law
from ..laws.pointwise import tight_tolerance
from ..laws.profile import Profile
from ..numerics.domains import Parametric, parameter
from ..numerics.failure import Evaluation, ParameterError, Status, evaluation
from ..numerics.panels import contract
from ..numerics.transforms import adaptive, frozen
from ..payoffs import Payoff
from ..payoffs.contracts import Vanilla


class TCOS(Parametric):
    """Expand the distorted density psi'(F) f in cosines by FFT, and integrate term by term.

    This is Algorithm 3.1 and formula 3.4 of Sun, Gan and Vanmaele. Its accuracy is what `terms`
    and `interval` make it; a result is refused only if its error looks larger than `tolerance`,
    0.05 by default, times the most that the claim pays on the interval.

    Args:
        terms: K; the density is sampled at K + 1 even points.
        interval: The range (a, b) of the law, outside which the distorted density is dropped.
    """

    terms: int = eqx.field(static=True)
    interval: Float[Array, " 2"] = parameter(ndim=1)

    def __check_init__(self) -> None:
        if not hasattr(self.terms, "__index__") or self.terms < 2:
            raise ParameterError(f"TCOS: terms must be an integer of at least 2, got {self.terms}")

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        if self.interval.shape[-1:] != (2,):
            raise ParameterError("TCOS: interval must be a pair (a, b)")
        return {"an interval (a, b) with a < b": self.interval[..., 0] < self.interval[..., 1]}

    def _evaluate(
        self, law: Law, distortion: Distortion, payoff: Payoff | None, side: str, tolerance: Array
    ) -> Evaluation:
        if not isinstance(payoff, Vanilla | None):
            raise ParameterError(
                "TCOS values a law, or calls and puts on it; use the default method"
            )
        low, high = self.interval
        profile, count = law._profile(), self.terms + 1
        x = jnp.linspace(low, high, count)
        densities = jax.vmap(lambda x: adaptive(_densities, profile, distortion, x)[0])(x)
        own, dual = jax.vmap(cosine.from_values, in_axes=1)(densities)
        rising, falling = (own, dual) if side == "bid" else (dual, own)
        if payoff is None:
            coefficients, size = rising, jnp.maximum(jnp.abs(low), jnp.abs(high))
            parts = rising * cosine.ramp_integrals(count, self.interval, jnp.zeros(()), low, high)
        else:
            strike, is_call = jnp.broadcast_arrays(payoff.strike, payoff.is_call)
            cut = jnp.clip(strike, low, high)
            ends = jnp.where(is_call, high, low)
            coefficients = jnp.where(is_call[..., None], rising, falling)
            parts = coefficients * cosine.ramp_integrals(count, self.interval, strike, cut, ends)
            size = jnp.maximum(jnp.abs(strike - ends), profile.spread)
        value = contract(parts, jnp.ones(count))

        # Mass that the series lost or gained, and the terms that it was still adding at the end.
        lost = jnp.abs(coefficients[..., 0] * (high - low) - 1)
        error = frozen(lost * size + jnp.sum(jnp.abs(parts[..., -max(2, count // 8) :]), axis=-1))
        met = error <= tolerance * jnp.maximum(jnp.abs(value), size)
        return evaluation(value, error, jnp.where(met, Status.OK, Status.TOLERANCE_MISSED))


def _densities(profile: Profile, distortion: Distortion, x: Array) -> tuple[Array, None]:
    """The derivatives at x of psi(F) and of the dual's."""

    def distorted(x: Array) -> list:
        below = profile.tails(x[None, None], jnp.full(1, tight_tolerance())).below
        return [psi._apply(below) for psi in (distortion, distortion.dual)]

    values, rates = jax.jvp(distorted, (x,), (jnp.ones_like(x),))
    densities = [
        jnp.where(value.log_p < value.log_q, value.p * rate.log_p, -value.q * rate.log_q)[0, 0]
        for value, rate in zip(values, rates, strict=True)
    ]
    return jnp.stack(densities), None
