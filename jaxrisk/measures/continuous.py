"""Distorted expectations of laws, and of whole vectors of calls and puts on them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..distortions import Distortion
from ..fourier.tilts import SIDES, Tilts
from ..laws.profile import Profile
from ..numerics.constants import fresh
from ..numerics.elementary import settle
from ..numerics.failure import Evaluation, Status, evaluation
from ..numerics.panels import clenshaw
from ..numerics.transforms import adaptive, frozen
from .layers import Cuts, error_unit, integrate


def value_law(
    profile: Profile, distortions: tuple[Distortion, ...], tolerance: Array
) -> Evaluation:
    """The expectation of a law under each distortion."""

    def solve(profile: Profile, distortions: tuple, tolerance: Array) -> tuple[Array, tuple]:
        layers = integrate(profile, distortions, tolerance)
        integral, error = layers.sums.reshape(2, -1)
        aux = (
            frozen(error) + layers.jump_error,
            layers.reach.remainder,
            layers.reach.divergent * 1.0,
        )
        return layers.base + integral, aux

    profile = profile.tamed()
    value, (error, remainder, divergent) = adaptive(
        solve, profile, distortions, tolerance, effort=_effort(profile)
    )
    down, up = divergent.T > 0
    remainder = jnp.sum(jnp.where(divergent > 0, 0, remainder), axis=1)
    return _judged(value, error + remainder, tolerance, error_unit(profile), down, up)


def value_options(
    profile: Profile,
    distortion: Distortion,
    strike: Float[Array, " n"],
    is_call: Bool[Array, " n"],
    tolerance: Array,
) -> Evaluation:
    """The bids (row 0) and the asks (row 1) of calls and puts, from one pair of expansions.

    A call is the integral of the layers above its strike and a put that of those below it. A put
    falls as X rises, so its bid comes from the dual distortion and its ask from psi itself.
    """

    def solve(profile: Profile, distortion: Distortion, cuts: Cuts, tolerance: Array) -> tuple:
        layers = integrate(profile, (distortion, distortion.dual), tolerance, cuts)
        whole, whole_error = jnp.split(layers.sums[0], 2)
        ends, own_error, series = jnp.split(layers.sums[1], [2, 4])
        error = frozen(whole_error + own_error) + layers.jump_error[:, None]
        result = layers.base, whole, ends, series.reshape(2, len(series) // 2, strike.size)
        return result, (error, layers.span, layers.reach.remainder, layers.reach.divergent * 1.0)

    profile = profile.tamed()
    z = profile.chart.coordinate(strike)
    (base, whole, ends, series), (error, span, remainder, divergent) = adaptive(
        solve, profile, distortion, Cuts(frozen(z), is_call), tolerance, effort=_effort(profile)
    )
    low, high = ends
    within = (z >= low) & (z <= high) & (high > low)
    t = 2 * (jnp.where(within, z, 0) - low) / jnp.where(within, high - low, 1) - 1
    t = jnp.where(within, t, jnp.where(z >= high, 1.0, -1.0))
    part = clenshaw(series[:, 1:].swapaxes(1, 2), t)
    sign = jnp.where(is_call, 1.0, -1.0)
    intrinsic = jnp.where(is_call == (base > strike), sign * (base - strike), 0)
    # The series runs from the panel's lower end, and a call needs the part above its strike.
    part -= jnp.where(is_call, series[:, 0], 0)
    price = intrinsic + sign * whole - part
    price = settle(price - frozen(jnp.minimum(price, 0)))

    # Each option takes in all of one tail, and the other too if its strike is beyond the span.
    own = jnp.where(is_call, remainder[:, 1:], remainder[:, :1])
    other = jnp.where(is_call, remainder[:, :1], remainder[:, 1:])
    beyond = jnp.where(is_call, z < span[0], z > span[1])
    cut_short = fresh(SIDES) * span < fresh(SIDES) * profile.latent.extent.support
    beyond &= jnp.where(is_call, cut_short[0], cut_short[1])
    infinite = jnp.where(is_call, divergent[:, 1:], divergent[:, :1]) > 0
    error += own + jnp.where(beyond, other, 0)
    price, error, infinite = (jnp.where(is_call, x, x[::-1]) for x in (price, error, infinite))
    # A price in the money is what is left after a subtraction. And the body of a very wide law can
    # be so far under its strikes that its spread is no measure of their prices.
    distance = jnp.maximum(0.01 * intrinsic, 1e-4 * jnp.abs(strike - base))
    unit = jnp.maximum(error_unit(profile), frozen(distance))
    return _judged(price, error, tolerance, unit, jnp.asarray(False), infinite)


def _effort(profile: Profile) -> Array | float:
    """Contours and panels multiply as a law's peak gets narrower than its spread."""
    parts = jax.tree.leaves(profile, is_leaf=lambda part: isinstance(part, Tilts))
    return sum(part.sharpness for part in parts if isinstance(part, Tilts))


def _judged(
    value: Array, error: Array, tolerance: Array, unit: Array, down: Array, up: Array
) -> Evaluation:
    """Give values their status; `down` and `up` say where a tail diverges."""
    invalid = jnp.isnan(error)
    error = jnp.where(error < jnp.finfo(error.dtype).max ** 0.8, error, jnp.inf)
    met = jnp.isfinite(value) & (
        error <= tolerance * jnp.maximum(jnp.abs(value), unit) + jnp.finfo(error.dtype).tiny ** 0.5
    )
    status = jnp.where(error == jnp.inf, Status.TAIL_UNRESOLVED, Status.TOLERANCE_MISSED)
    status = jnp.where(down | up, Status.DIVERGENT, jnp.where(met, Status.OK, status))
    status = jnp.where(
        invalid, Status.INVALID_INPUT, jnp.where(down & up, Status.UNDEFINED, status)
    )
    value = jnp.where(down & up, jnp.nan, jnp.where(up, jnp.inf, jnp.where(down, -jnp.inf, value)))
    return evaluation(value, jnp.where(down ^ up, 0, error), status)
