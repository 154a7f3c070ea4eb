"""Power-law tails for a distortion that floats can evaluate only so close to 0 and 1.

The lower tail is psi(u) against u, and the upper one is 1 - psi(u) against 1 - u.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.probability import LogProbability
from .sums import from_logs, safe_log

# From log-odds to psi and 1 - psi.
Core = Callable[[Array], tuple[Array, Array]]

_OUTWARD = np.array([-1.0, 1.0])


def widest_span(dtype: Any) -> tuple[float, float]:
    """The log-odds between which u, and two derivatives of a power of u, can be held."""
    info = jnp.finfo(dtype)
    return math.log(info.tiny) / 5, -0.65 * math.log(info.eps)


def clean_span(core: Core, dtype: Any) -> Float[Array, " 2"]:
    """The log-odds at which each tail of a formula is about to drown in its own rounding.

    A formula such as 1 - (1 - sqrt(u))^2 cancels long before u underflows. The noise shows in a
    fourth difference over steps too short for anything smooth to show.
    """
    info, (low, high) = jnp.finfo(dtype), widest_span(dtype)
    outward = np.concatenate([np.arange(-high, high, 0.5), np.arange(high, -low, 2.0)])
    probes = jnp.asarray(np.clip(_OUTWARD[:, None] * outward, low, high), dtype)
    steps = jnp.asarray(float(info.eps) ** 0.2 * np.arange(-2, 3), dtype)
    p, q = jax.lax.stop_gradient(core(probes[..., None] + steps))
    tail = jnp.stack([p[0], q[1]])
    noise = jnp.abs(jnp.diff(jnp.log(tail), n=4)[..., 0])
    rough = ~(noise < info.eps**0.33) | (tail[..., 2] < info.tiny**0.8)
    # One rough probe may have met a kink; two in a row have not.
    lost = jnp.pad(rough[:, :-1] & rough[:, 1:], ((0, 0), (0, 1)), constant_values=True)
    first, sides = jnp.argmax(lost, axis=1), jnp.arange(2)
    # A tail that drops from clean to nothing has ended, and has no power law.
    ended = tail[sides, first, 2] <= 0
    return probes[sides, jnp.where(ended, first, jnp.maximum(first - 1, 0))]


def extend(core: Core, span: Float[Array, " 2"], u: LogProbability) -> LogProbability:
    """psi(u) from `core` within the span of log-odds, and from power laws beyond it."""
    log_odds = u.log_odds
    under, over = log_odds < span[0], log_odds > span[1]
    inside = jnp.where(under, span[0], jnp.where(over, span[1], log_odds))
    anchors = span[:, None] - (_OUTWARD[:, None] * np.arange(3)).astype(span.dtype)
    p, q = core(jnp.concatenate([anchors.ravel(), inside.ravel()]))

    tails = jnp.stack([p[:3], q[3:6]])
    alive = tails[:, 0] > 0
    log_tail = jnp.log(jnp.where(alive[:, None], tails, 1))
    log_level = jax.nn.log_sigmoid(-_OUTWARD[:, None].astype(span.dtype) * anchors)
    outer, inner = (jnp.diff(log_tail) / jnp.diff(log_level)).T
    # A small power that is still shrinking means a tail that levels off: a jump at the end.
    levels_off = (outer < 1e-3) & (outer < 0.99 * inner)
    # A secant's bias is about proportional to the level, which falls by e with each step.
    limit = outer + jnp.clip((outer - inner) / (math.e - 1), -0.1 * outer, 0.1 * outer)
    power = jnp.where(levels_off | (outer < 1e3 * jnp.finfo(span.dtype).eps), 0, limit)

    def tail(side: int, beyond: Array, level: Array, within: Array) -> Array:
        past = jnp.where(beyond, level - log_level[side, 0], 0)
        return safe_log(within[6:].reshape(log_odds.shape)) + power[side] * past

    return from_logs(tail(0, under, u.log_p, p), tail(1, over, u.log_q, q))
