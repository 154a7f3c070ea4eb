"""Bids and asks of calls and puts in one fixed pass, for a fit, which needs only a few digits.

It integrates the layers of `layers.py` on a fixed number of panels, with the probabilities of
`two_contours.py`. Nothing is refined: where the error estimate is too large, the caller turns to
the adaptive method. Axes of 2 are the distortion (psi, then its dual) and the tail, in that order.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..distortions import Distortion
from ..fourier.cumulant import Cumulant
from ..fourier.tilts import SIDES
from ..fourier.two_contours import Contours
from ..numerics.elementary import log, settle
from ..numerics.inlining import inlined
from ..numerics.panels import (
    NODES,
    ORDER,
    TO_ANTIDERIVATIVE,
    WEIGHTS,
    clenshaw,
    contract,
    integral,
    unresolved,
)
from ..numerics.probability import LogProbability
from ..numerics.transforms import frozen

_DEPTH = 28
"""The panels end where Chernoff's bound is exp(-_DEPTH) of its height at the center."""
_FURTHER = (1, 1.1, 2, 4, 1e2, 1e8)
"""Multiples of the distance to that end, at which the bound goes through the distortion."""


def value_in_one_pass(
    log_return: Cumulant,
    distortion: Distortion,
    strike: Float[Array, " n"],
    is_call: Bool[Array, " n"],
) -> tuple[Float[Array, "2 n"], Float[Array, "2 n"]]:
    """The bids and the asks of options on an asset whose forward is 1, and their errors.

    Derivatives are in the law and the distortion alone, and not in the strikes.
    """
    contours = Contours.of(log_return)
    center, detail, end = contours.center, settle(contours.detail), _DEPTH / contours.tilt
    # The panels of a tail are even in the asinh of the distance from the center.
    panels = 4 if contours.one_scale else 7
    width = settle(_asinh(end / detail) / panels)
    rising = jnp.exp(width * (np.arange(panels)[:, None] + (NODES + 1) / 2).ravel())
    distance = settle(detail / 2 * (rising - 1 / rising))
    pace = detail * width / 4 * (rising + 1 / rising)

    share, error = contours.shares(distance)
    # Noise can be negative, and a distortion needs a probability.
    error = jnp.minimum(error, 1)
    share = jnp.where(share > 1e-3 * error, share, 1e-3 * error)
    everywhere = jnp.concatenate([distance, end * np.array(_FURTHER)], axis=1)
    log_tail = contours.log_bound(everywhere) + jnp.pad(log(share), ((0, 0), (0, len(_FURTHER))))
    log_layer = _distorted(distortion, settle(log_tail)) + center + SIDES[:, None] * everywhere
    log_layer, log_further = jnp.split(log_layer, [panels * ORDER], axis=-1)
    layers = settle(jnp.exp(log_layer) * pace)

    # As in `distorted_tails`, a distortion at most doubles a relative error.
    still, noise = (frozen(x).reshape(2, -1, ORDER) for x in (layers, layers * 2 * error / share))
    errors = unresolved(still) + integral(noise)

    offset = jnp.log(frozen(strike)) - center
    above = offset > 0
    place = settle(_asinh(jnp.abs(offset) / detail) / jnp.where(above, width[1], width[0]))
    rule, used = _rules(place, above, above != is_call, panels)
    intrinsic = jnp.where(above != is_call, jnp.abs(frozen(strike) - jnp.exp(center)), 0)
    price = intrinsic + contract(layers.reshape(2, -1), rule)
    error = contract(errors, used) + _remainder(frozen(log_further), end)[:, None]
    # A put falls as X rises, so its bid comes from the dual distortion.
    return jnp.where(is_call, price, price[::-1]), jnp.where(is_call, error, error[::-1])


@inlined
def _asinh(x: Array) -> Array:
    """For x >= 0, to an absolute error, in far less code than XLA's."""
    return jnp.log(x + jnp.sqrt(1 + x * x))


def _distorted(distortion: Distortion, log_tail: Float[Array, "2 points"]) -> Array:
    """Both log tails under psi and under its dual, from one use of the formula."""
    upper = np.array([[False, True], [True, False]])[..., None]
    value = distortion.formula(LogProbability.from_log(log_tail).flip_where(upper))
    return jnp.where(upper, value.log_q, value.log_p)


@inlined
def _rules(
    place: Float[Array, " n"], above: Bool[Array, " n"], inward: Bool[Array, " n"], panels: int
) -> tuple[Float[Array, "nodes n"], Float[Array, "panels n"]]:
    """The weight of each node in each option's price, and 1 for each panel that it uses.

    An option that pays away from the center takes the layers beyond its strike. One that pays
    `inward` takes the other tail, less the layers short of its strike.
    """
    panel = jnp.minimum(jnp.floor(place), panels - 1)
    t, weights = settle(jnp.minimum(2 * (place - panel) - 1, 1)), WEIGHTS[:, None]
    rest = settle(weights - clenshaw(TO_ANTIDERIVATIVE[:, None], t))
    every = np.arange(2 * panels)[:, None]
    own, order = above == (every >= panels), every % panels - panel
    whole = settle((own & (order > 0)) + jnp.where(inward, jnp.where(own, -1.0, 1.0), 0))
    held = settle(1.0 * (own & (order == 0)))
    rule = whole[:, None] * weights + held[:, None] * rest
    return rule.reshape(-1, place.size), jnp.maximum(held, jnp.abs(whole))


@inlined
def _remainder(log_layers: Float[Array, "2 2 further"], end: Float[Array, "2 1"]) -> Array:
    """A bound on the layers past the ends, which is infinite unless they keep falling."""
    parts = jnp.exp(log_layers[..., :-1]) * end * np.diff(_FURTHER)
    falling = log_layers[..., 1:] <= log_layers[..., :-1]
    return jnp.sum(jnp.where(falling, parts, jnp.inf), axis=(1, 2))
