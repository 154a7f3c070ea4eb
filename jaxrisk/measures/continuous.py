"""Distorted expectations of laws, and of whole vectors of calls and puts on them."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..distortions import Distortion
from ..fourier.tilts import SIDES
from ..laws.profile import Profile
from ..numerics.failure import Evaluation, Status, evaluation
from ..numerics.panels import TO_ANTIDERIVATIVE, Panels, clenshaw, contract
from ..numerics.transforms import adaptive, frozen
from .layers import error_unit, integrate


def _alive_sum(panels: Panels, parts: Array) -> Array:
    return contract(panels.alive.astype(parts.dtype), parts)


def value_law(
    profile: Profile, distortions: tuple[Distortion, ...], tolerance: Array
) -> Evaluation:
    """The expectation of a law under each distortion."""

    def whole_value(base: Array, panels: Panels) -> Array:
        return base + _alive_sum(panels, panels.records.integral)

    def solve(profile: Profile, distortions: tuple, tolerance: Array) -> tuple[Array, tuple]:
        layers = integrate(profile, distortions, tolerance, lambda *a: jnp.abs(whole_value(*a)))
        panels, reach = layers.panels, layers.reach
        record = frozen(panels.records)
        rounding = 4 * jnp.finfo(tolerance.dtype).eps * jnp.abs(record.integral)
        error = _alive_sum(panels, record.quadrature_error + record.law_error + rounding)
        aux = error + layers.jump_error, reach.remainder, reach.divergent.astype(float)
        return whole_value(layers.base, panels), aux

    profile = profile.tamed()
    value, (error, remainder, divergent) = adaptive(solve, profile, distortions, tolerance)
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

    def solve(
        profile: Profile, distortion: Distortion, z: Array, is_call: Array, tolerance: Array
    ) -> tuple:
        cover = jnp.stack([jnp.min(z), jnp.max(z)])
        cover = jnp.where(jnp.isfinite(cover), cover, profile.latent.extent.center)
        # An option far from the money is worth much less than the panels next to it.
        layers = integrate(
            profile,
            (distortion, distortion.dual),
            tolerance,
            lambda _, panels: 0.01 * jnp.abs(panels.records.integral),
            cover,
        )
        panels, record = layers.panels, layers.panels.records
        low, high = frozen(panels.ends.T)
        cut = jnp.clip(z, *layers.span)[:, None]
        # The panel that holds a strike: the last to start at or before it, and has some width.
        holding = jnp.argmax(
            jnp.where(panels.alive & (low <= cut) & (high > low), low, -jnp.inf), 1
        )
        whole = panels.alive & jnp.where(
            is_call[:, None], low >= low[holding, None], high <= low[holding, None]
        )
        error = frozen(record.quadrature_error + record.law_error)
        sums = contract(whole.astype(z.dtype), jnp.concatenate([record.integral, error], axis=1))
        errors = frozen(sums[:, 2:]) + error[holding] + layers.jump_error
        # Near the money a price is a difference, and carries the rounding of its terms.
        errors += 4 * jnp.finfo(z.dtype).eps * jnp.abs(frozen(sums[:, :2]))
        result = layers.base, sums[:, :2], panels.ends[holding], record.values[holding]
        return result, (errors, layers.span, layers.reach.remainder, layers.reach.divergent * 1.0)

    profile = profile.tamed()
    z = profile.chart.coordinate(strike)
    (base, whole, ends, values), (error, span, remainder, divergent) = adaptive(
        solve, profile, distortion, frozen(z), is_call, tolerance
    )
    low, high = ends.T
    within = (z >= low) & (z <= high) & (high > low)
    t = 2 * (jnp.where(within, z, 0) - low) / jnp.where(within, high - low, 1) - 1
    t = jnp.where(within, t, jnp.where(z >= high, 1.0, -1.0))
    part = clenshaw(contract(values, TO_ANTIDERIVATIVE), t[:, None])
    sign = jnp.where(is_call, 1.0, -1.0)
    intrinsic = jnp.where(is_call == (base > strike), sign * (base - strike), 0)
    price = intrinsic[:, None] + sign[:, None] * whole - part
    price -= frozen(jnp.minimum(price, 0))

    # Each option takes in all of one tail, and the other too if its strike is beyond the span.
    calls = is_call[:, None]
    own = jnp.where(calls, remainder[:, 1], remainder[:, 0])
    other = jnp.where(calls, remainder[:, 0], remainder[:, 1])
    beyond = jnp.where(is_call, z < span[0], z > span[1])
    beyond &= jnp.where(is_call, *(SIDES * span < SIDES * profile.latent.extent.support))
    infinite = jnp.where(calls, divergent[:, 1], divergent[:, 0]) > 0
    error += own + jnp.where(beyond[:, None], other, 0)
    price, error, infinite = (jnp.where(calls, x, x[:, ::-1]).T for x in (price, error, infinite))
    return _judged(price, error, tolerance, error_unit(profile), jnp.asarray(False), infinite)


def _judged(
    value: Array, error: Array, tolerance: Array, unit: Array, down: Array, up: Array
) -> Evaluation:
    """Give values their status; `down` and `up` say where a tail diverges."""
    error = jnp.where(error < jnp.finfo(error.dtype).max ** 0.8, error, jnp.inf)
    met = jnp.isfinite(value) & (
        error <= tolerance * jnp.maximum(jnp.abs(value), unit) + jnp.finfo(error.dtype).tiny ** 0.5
    )
    status = jnp.select(
        [down & up, down | up, met, error == jnp.inf],
        [Status.UNDEFINED, Status.DIVERGENT, Status.OK, Status.TAIL_UNRESOLVED],
        Status.TOLERANCE_MISSED,
    )
    value = jnp.where(down & up, jnp.nan, jnp.where(up, jnp.inf, jnp.where(down, -jnp.inf, value)))
    return evaluation(value, jnp.where(down ^ up, 0, error), status)
