"""Quantiles of a latent variable."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics.probability import LogProbability
from ..numerics.roots import implicit_root
from ..numerics.transforms import any_row, frozen
from .profile import Latent


class _Search(NamedTuple):
    """A bracket in t = asinh((z - center) / scale), and the latest point tried."""

    steps: Array
    low: Array
    high: Array
    point: Array
    previous: Array
    excess: Array
    """The log-odds at `previous` less those of the level."""
    slope: Array
    error: Array
    done: Array


def find_quantiles(
    latent: Latent, level: LogProbability, rtol: Array | float, upper: bool = False
) -> tuple[Array, Array]:
    """The quantiles of a vector of levels strictly inside (0, 1), and their absolute errors.

    Where the distribution function is flat at a level, `upper` picks the end of the flat stretch.
    """
    extent = latent.extent

    def excess_at(latent: Latent, z: Array, target: Array, rtol: Array) -> tuple[Array, Array]:
        below, log_error = jax.tree.map(lambda x: x[:, 0], latent.tails(z[:, None], rtol))
        noise = jnp.exp(frozen(log_error - below.log_p - below.log_q))
        return below.log_odds - target, jnp.where(jnp.isnan(noise), 0, noise)

    def position(t: Array) -> Array:
        return extent.center + extent.scale * jnp.sinh(t)

    still, target = frozen((latent, level.log_odds))
    eps = float(jnp.finfo(target.dtype).eps)
    farthest = 0.9 * math.log(jnp.finfo(target.dtype).max)
    ends = jnp.arcsinh((still.extent.support - extent.center) / extent.scale)
    first, last = jnp.clip(ends, -farthest, farthest)
    tie = 8 * eps * (1 + jnp.abs(target))

    def step(s: _Search) -> _Search:
        wanted = jnp.where(s.done, jnp.inf, rtol)
        excess, noise = excess_at(still, position(s.point), target, wanted)
        past = excess > tie if upper else excess >= -tie
        low, high = jnp.where(past, s.low, s.point), jnp.where(past, s.point, s.high)
        secant = (excess - s.excess) / (s.point - s.previous)
        informative = jnp.isfinite(secant) & (jnp.abs(excess - s.excess) > 16 * (noise + tie))
        slope = jnp.where(informative, secant, s.slope)
        move = -excess / slope

        resolution = (
            4
            * eps
            * (jnp.abs(position(s.point)) / jnp.cosh(s.point) / extent.scale + jnp.abs(s.point))
        )
        resolution += eps * 1e-3
        # On a steep stretch a small residual ends the search. On a flat one only the bracket can.
        settled = informative & (jnp.abs(excess) <= noise + tie) & (s.steps > 0)
        settled &= jnp.abs(s.point - s.previous) < 1e-3
        stride = 1.5 + jnp.abs(s.point)
        proposal = s.point + jnp.clip(move, -stride, stride)
        trusted = (informative | (s.steps == 0)) & (proposal > low) & (proposal < high)
        trusted &= (s.steps < 12) | (s.steps % 3 == 0)
        fallback = jnp.clip(0.5 * (low + high), s.point - stride, s.point + stride)
        finished = settled | (high - low <= resolution) | jnp.isnan(excess)
        point = jnp.where(trusted, proposal, fallback)
        point = jnp.where(settled, s.point + move, jnp.where(finished, high, point))
        error = jnp.where(settled, 0, high - low) + noise / jnp.abs(slope)
        error = jnp.where(jnp.isnan(excess), jnp.inf, error)
        moved = _Search(s.steps, low, high, point, s.point, excess, slope, error, finished)
        kept = jax.tree.map(lambda old, new: jnp.where(s.done, old, new), s, moved)
        return kept._replace(steps=s.steps + 1)

    zeros = jnp.zeros_like(target)
    guess = jnp.clip(
        jnp.arcsinh(target / 2),
        0.9 * first + 0.1 * last.clip(max=1),
        0.9 * last + 0.1 * first.clip(min=-1),
    )
    start = _Search(
        jnp.asarray(0), zeros + first, zeros + last, guess, guess, zeros + jnp.nan,
        2 * jnp.cosh(guess), zeros + jnp.inf, zeros != 0,
    )  # fmt: skip
    found = jax.lax.while_loop(lambda s: (s.steps < 200) & any_row(~s.done), step, start)
    root, error = position(found.point), found.error * extent.scale * jnp.cosh(found.point)

    smooth = implicit_root(lambda z: excess_at(latent, z, level.log_odds, zeros + rtol)[0], root)
    # A quantile that falls on a jump moves with the jump.
    marks = jnp.concatenate([extent.support, extent.breaks])
    gaps = jnp.abs(frozen(marks) - root[:, None])
    slack = 32 * eps * (jnp.abs(root) + jnp.abs(extent.center) + 1e-3 * extent.scale)
    on_mark = jnp.min(gaps, axis=1) <= slack
    if not extent.atoms:
        on_mark &= (extent.support[0] == extent.support[1]) | (found.high - found.low < 8 * eps)
    return jnp.where(on_mark, marks[jnp.argmin(gaps, axis=1)], smooth), error
