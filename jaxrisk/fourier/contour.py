"""Tail probabilities with relative accuracy, by the trapezoid rule on a bent contour.

P(X > x) = 1 / pi Im of the integral of exp(K(z) - z x) dz / z, from a real tilt c > 0 upward; for
c < 0 the same integral is -P(X <= x). Next to the saddle point the terms do not cancel, however
small the probability. The contour is a hyperbola with sinh spacing that leans to the side on which
exp(-z x) decays (Boyarchenko and Levendorskii), so slow decay in K costs only its logarithm.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from ..numerics import complex as cx
from ..numerics.elementary import log, log1mexp, settle, sincos
from ..numerics.panels import ORDER, contract
from ..numerics.probability import LogProbability
from ..numerics.transforms import any_row, frozen
from .cumulant import Cumulant, Regularity
from .tilts import DAMPING, Tilts

BLOCK = 40
"""Nodes at a time, for a row of up to `ORDER` points."""
_LONG_BLOCK = 56
"""For a longer row, whose ends lie further from the saddle and are held to more digits."""
_MOST_BLOCKS = 700
_UNFINISHED, _GOOD, _COARSE, _BLOWN = 0.0, 1.0, 2.0, 3.0


class _Path(NamedTuple):
    """A contour for each row of points."""

    side: Array
    tilt: Array
    width: Array
    lean: Array
    origin: Array
    """The point of the row at which the integrand decays most slowly."""
    from_zero: Array
    """Whether the strip is closed on this side, so that the contour is a ray from zero."""
    subtract: Array
    """Whether a unit mass at the pivot is taken out, which keeps digits in a heavy tail."""


class _March(NamedTuple):
    """An attempt in progress, and the best attempt that has ended."""

    block: Array
    step: Array
    angle: Array
    """The sine of the lean from the vertical."""
    peak: Array
    """The logarithm by which the terms are scaled."""
    sums: Array
    mass: Array
    integral: Array
    error: Array
    done: Array


def tail_probabilities(
    cumulant: Cumulant,
    regularity: Regularity,
    tilts: Tilts,
    x: Float[Array, "rows points"],
    rtol: Float[Array, " rows"],
) -> tuple[LogProbability, Float[Array, "rows points"]]:
    """P(X <= x) and the logarithm of its error. The points of a row share one contour."""
    path = _choose_path(regularity, tilts, frozen(x))
    size = BLOCK if x.shape[1] <= ORDER else _LONG_BLOCK
    offset = x - path.origin[:, None]
    zeros = jnp.zeros_like(path.origin)
    start = _March(
        block=zeros,
        step=_first_step(regularity, tilts, path, rtol, size),
        angle=zeros + jnp.sin(0.5 * regularity.cone),
        peak=zeros,
        sums=jnp.zeros((*x.shape, 3)),
        mass=zeros,
        integral=jnp.zeros(x.shape),
        error=zeros + jnp.inf,
        done=jnp.isinf(rtol),
    )

    def advance(state: tuple[Array, _March]) -> tuple[Array, _March]:
        count, march = state
        z, weights, peak = _nodes(cumulant, regularity, path, march, size)
        sums = march.sums + _block_sums(frozen(z) - path.tilt[:, None], weights, offset)
        moved = march._replace(peak=peak, sums=sums)
        return count + 1, _review(regularity, path, moved, z, weights, rtol)

    _, march = jax.lax.while_loop(
        lambda state: (state[0] < _MOST_BLOCKS) & any_row(~state[1].done),
        advance,
        (jnp.asarray(0), start),
    )

    # In these units Chernoff's bound is 1, and it caps both the integral and its error.
    log_scale = frozen(march.peak)[:, None] - path.tilt[:, None] * offset
    error = jnp.clip(march.error, jnp.finfo(x.dtype).tiny, 1)[:, None]
    log_tail = log_scale + log(jnp.where(march.integral > error / 2, march.integral, error / 2))
    most = -jnp.finfo(x.dtype).eps
    log_tail = settle(jnp.where(log_tail < most, log_tail, most))
    tail = LogProbability(log_tail, log1mexp(log_tail))
    return tail.flip_where(path.side[:, None] > 0), jnp.fmin(frozen(log_scale) + jnp.log(error), 0)


def _choose_path(regularity: Regularity, tilts: Tilts, x: Array) -> _Path:
    low, high = jnp.minimum(x[:, 0], x[:, -1]), jnp.maximum(x[:, 0], x[:, -1])
    middle = 0.5 * (low + high)
    side, tilt, width = tilts.best(middle)
    lean = jnp.where(middle >= regularity.pivot, 1.0, -1.0)
    origin = jnp.where(lean > 0, low, high)
    from_zero = subtract = jnp.zeros(side.shape, bool)
    if regularity.heavy:
        from_zero = tilts.edge[(side > 0).astype(int)] == 0
        far = lean * (origin - regularity.pivot) > tilts.spread
        subtract = from_zero & far & (lean == side) & (regularity.cone > 0) & regularity.precise
        tilt = jnp.where(from_zero, 0, tilt)
        width = jnp.where(from_zero, 0.5 / jnp.hypot(middle - tilts.mean, tilts.spread), width)
    return _Path(side, settle(tilt), settle(2 * width), lean, settle(origin), from_zero, subtract)


def _first_step(regularity: Regularity, tilts: Tilts, path: _Path, rtol: Array, size: int) -> Array:
    """A step that spreads whole blocks over the range in which the integrand should decay."""
    lean = jnp.maximum(path.lean * (path.origin - regularity.pivot), 0) * 0.5 * regularity.cone
    damping = 5 - jnp.log(rtol)
    radius = jnp.maximum(damping / (0.7 * DAMPING / tilts.bandwidth + lean), 7 / tilts.spread)
    span = jnp.minimum(jnp.log(2.4 * radius / path.width + 8), 60)
    widest = jnp.clip(3.3 / damping, 0.08, 0.135) * (1 if regularity.one_scale else 0.5)
    step = jnp.minimum(span / (size * jnp.ceil(span / (1.25 * size * widest))), widest)
    return jnp.where(step > 0, step, 0.1)


def _nodes(
    cumulant: Cumulant, regularity: Regularity, path: _Path, march: _March, size: int
) -> tuple[Array, Array, Array]:
    """The next block of nodes z, their weights at the row's origin, and the weights' scale."""
    p = jax.tree.map(lambda a: a[:, None], path)
    index = march.block[:, None] * size + jnp.arange(size)
    y = march.step[:, None] * index
    sine = p.lean * march.angle[:, None]
    cosine = jnp.sqrt(1 - sine**2)
    rising = jnp.exp(y)
    falling = 1 / rising
    sinh, cosh = 0.5 * p.width * (rising - falling), 0.5 * p.width * (rising + falling)
    real, imag = p.tilt + sine * (cosh - p.width), cosine * sinh
    # dz / z
    scale = jnp.where(index == 0, 0.5, 1) / (real**2 + imag**2)
    measure_real = (sine * sinh * real + cosine * cosh * imag) * scale
    measure_imag = (cosine * cosh * real - sine * sinh * imag) * scale
    if regularity.heavy:
        # Nodes crowd toward zero doubly exponentially, where K need not be smooth.
        crowding = (90 if y.dtype == jnp.float64 else 35) * falling
        radius = p.width * jnp.exp(y - 4.5 - crowding)
        real = jnp.where(p.from_zero, sine * radius, real)
        imag = jnp.where(p.from_zero, cosine * radius, imag)
        measure_real = jnp.where(p.from_zero, 1 + crowding, measure_real)
        measure_imag = jnp.where(p.from_zero, 0, measure_imag)

    real, imag = settle(real), settle(imag)
    z = jax.lax.complex(real, imag)
    value = cumulant(z)
    still = frozen(value)
    exponent = settle(still.real - real * p.origin)
    peak = jnp.where(march.block == 0, jnp.where(path.from_zero, 0, exponent[:, 0]), march.peak)
    sine, cosine = sincos(settle(still.imag - imag * p.origin))
    term = cx.scaled(jax.lax.complex(cosine, sine), jnp.exp(exponent - peak[:, None]))
    measure = cx.scaled(jax.lax.complex(measure_real, measure_imag), p.side / math.pi)
    measure = cx.scaled(measure, march.step[:, None])
    weights = _growing(cx.settle(term * measure), value)
    if regularity.heavy:
        centered = value - z * regularity.pivot
        point_mass = jnp.exp(-z * (p.origin - regularity.pivot)) * measure
        reduced = jnp.where(
            centered.real < 1, jnp.expm1(centered) * point_mass, weights - point_mass
        )
        weights = jnp.where(p.subtract, reduced, weights)
    return z, weights, peak


@jax.custom_jvp
def _growing(weights: Array, exponent: Array) -> Array:
    """The weights, which are known to vary as exp(exponent)."""
    return weights


@_growing.defjvp
def _growing_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    weights = _growing(*primals)
    return weights, weights * tangents[1]


def _patterns(size: int) -> np.ndarray:
    """Columns: the sum, then what it gained on halving the step from twice and four times this.

    They are products with a matrix because XLA's fused reductions are several times slower.
    """
    return np.tile([[1, 1, 2], [1, -1, 0], [1, 1, -2], [1, -1, 0]], (size // 4, 1))


@jax.custom_jvp
def _block_sums(z: Array, weights: Array, offset: Array) -> Float[Array, "rows points 3"]:
    """Sums over the nodes of Im(weights exp(-z offset)), with each pattern of signs."""
    sine, cosine = sincos(z.imag[:, None, :] * offset[..., None])
    decay = jnp.exp(-z.real[:, None, :] * offset[..., None])
    terms = decay * (weights.imag[:, None, :] * cosine - weights.real[:, None, :] * sine)
    return contract(terms, _patterns(z.shape[1]))


@functools.partial(_block_sums.defjvp, symbolic_zeros=True)
def _block_sums_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The waves are stored, so that each direction costs one product with a matrix."""
    (z, weights, offset), (_, moved, shifted) = primals, tangents
    sine, cosine = sincos(z.imag[..., None] * offset[:, None, :])
    decay = jnp.exp(-z.real[..., None] * offset[:, None, :])
    sine, cosine = decay * sine, decay * cosine

    def against_waves(w: Array) -> Array:
        def product(part: Array, wave: Array) -> Array:
            return jnp.einsum("r...k,rkp->r...p", part, wave, precision="highest")

        return product(w.imag, cosine) - product(w.real, sine)

    rate = jnp.zeros_like(offset)
    if not isinstance(moved, SymbolicZero):
        rate += against_waves(moved)
    if not isinstance(shifted, SymbolicZero):
        rate -= against_waves(weights * z) * shifted
    sums = against_waves(weights[:, None, :] * _patterns(z.shape[1]).T.astype(offset.dtype))
    return sums.swapaxes(1, 2), rate[..., None] * (np.arange(3) == 0)


def _review(
    regularity: Regularity, path: _Path, march: _March, z: Array, weights: Array, rtol: Array
) -> _March:
    """After a block: march on, stop, or start again with half the step."""
    eps = jnp.finfo(march.step.dtype).eps
    integral = march.sums[..., 0]
    if regularity.heavy:
        # The arc by which the contour passes the pole at zero.
        arc = 0.5 - path.side * path.lean * jnp.arcsin(march.angle) / math.pi
        integral += jnp.where(path.from_zero & ~path.subtract, arc, 0)[:, None]
    middle = integral.shape[1] // 2
    sums, weights, size = frozen((jnp.abs(march.sums), weights, jnp.abs(integral[:, middle])))
    sizes = jnp.abs(weights.real) + jnp.abs(weights.imag)
    mass = march.mass + jnp.sum(sizes, axis=1)
    rounding = eps * mass * (4 + jnp.abs(march.peak) + jnp.abs(path.tilt * path.origin))
    # What is left is the last term, or many like it if they are hardly falling yet.
    last, earlier = jnp.maximum(sizes[:, -1], 0.03 * sizes[:, -2]), sizes[:, -4]
    truncation = last * jnp.where(last < 0.2 * earlier, 2, 2 / march.step)

    # If the error falls geometrically in 1 / step, it is coarse (coarse / coarser)^2. A smaller
    # power allows for a faint slower part, and the floor for a `coarse` that is small by accident.
    worst = jnp.maximum(jnp.maximum(sums[:, 0], sums[:, middle]), sums[:, -1])
    coarser = worst[:, 2]
    coarse = jnp.maximum(worst[:, 1], 0.01 * coarser**2 / mass)
    gain = jnp.where(coarse < coarser, coarse / coarser, 1)
    discretisation = coarse * gain * jnp.sqrt(gain)
    if not regularity.one_scale:
        # A faint part that the step does not resolve spoils this sum as much as the coarse one.
        discretisation = jnp.maximum(discretisation, 2 * coarse - 30 * rounding)
    # Nothing damps a straight contour. Its terms can beat against each other and its error can
    # fall only as a power of the step, so neither is extrapolated.
    straight = march.angle == 0
    ending = functools.reduce(jnp.maximum, [sizes[:, -k] for k in range(1, 9)])
    truncation = jnp.where(straight, ending * 2 / march.step, truncation)
    discretisation = jnp.where(straight, jnp.maximum(16 * coarse, 0.8 * coarser), discretisation)
    # Where the tail on this side is most of the law, it is the rest that needs the digits.
    size = jnp.minimum(size, jnp.abs(jnp.exp(-march.peak) - size))
    allowed = jnp.maximum(rtol * size, rounding)

    travelled = march.step * z.shape[1] * (march.block + 1)
    started = ~path.from_zero | (travelled > 6)
    decayed = started & (truncation <= allowed) & (frozen(z).imag[:, -1] >= regularity.reach)
    exhausted = travelled > 0.35 * math.log(jnp.finfo(z.real.dtype).max)
    converged = discretisation <= jnp.maximum(allowed, truncation)
    # On a sound contour no term much exceeds Chernoff's bound.
    verdict = jnp.where(decayed | exhausted, jnp.where(converged, _GOOD, _COARSE), _UNFINISHED)
    verdict = settle(jnp.where(mass < 30 + 3 * travelled, verdict, _BLOWN))
    error = settle(discretisation + truncation + rounding)

    ended, blown = verdict != _UNFINISHED, verdict == _BLOWN
    better = ended & ~blown & ~march.done & (error < march.error)
    straighter = jnp.where(march.angle > 0.05, march.angle * 0.3, 0)
    return _March(
        block=jnp.where(ended, 0, march.block + 1),
        step=jnp.where((verdict == _COARSE) | blown, march.step * 0.5, march.step),
        angle=jnp.where(blown, straighter, march.angle),
        peak=march.peak,
        sums=jnp.where(ended[:, None, None], 0, march.sums),
        mass=jnp.where(ended, 0, mass),
        integral=jnp.where(better[:, None], integral, march.integral),
        error=jnp.where(better, error, march.error),
        done=march.done | (verdict == _GOOD) | (blown & (march.angle == 0)),
    )
