"""Increasing maps from a latent variable to a law's values."""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..numerics.roots import bisect, implicit_root
from ..numerics.transforms import frozen

Pair = Float[Array, " 2"]


class Chart(eqx.Module):
    """An increasing map g."""

    @abc.abstractmethod
    def value(self, z: Array) -> Array:
        """g(z)."""

    @abc.abstractmethod
    def slope(self, z: Array) -> tuple[Array, Array]:
        """g'(z) as exp(first) * second, so that it can exceed the largest float."""

    @abc.abstractmethod
    def coordinate(self, x: Array) -> Array:
        """The greatest z with g(z) <= x; infinite outside the range of g."""

    @abc.abstractmethod
    def decay(self, rates: Pair, powers: Pair) -> tuple[Pair, Pair]:
        """The exponential rates and the powers of the tails of g(Z), from those of Z."""

    @property
    def rough(self) -> bool:
        """Whether g may jump or be flat, so that its slope does not tell all."""
        return any(part.rough for part in vars(self).values() if isinstance(part, Chart))


def on_finite(function: Callable[[Array], Array], x: Array, filler: Array | float = 0.0) -> Array:
    """function(x), with no derivative at an infinite x, where it would be NaN."""
    finite = jnp.isfinite(x)
    return jnp.where(finite, function(jnp.where(finite, x, filler)), frozen(function(frozen(x))))


class Same(Chart):
    """g(z) = z."""

    def value(self, z: Array) -> Array:
        return z

    def slope(self, z: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(z), jnp.ones_like(z)

    def coordinate(self, x: Array) -> Array:
        return x

    def decay(self, rates: Pair, powers: Pair) -> tuple[Pair, Pair]:
        return rates, powers


class Affine(Chart):
    """g(z) = shift + scale inner(z), for scale >= 0."""

    inner: Chart
    shift: Array | float = 0.0
    scale: Array | float = 1.0

    def value(self, z: Array) -> Array:
        x = self.inner.value(z)
        finite = jnp.isfinite(x)
        moved = self.shift + self.scale * jnp.where(finite, x, 0)
        return jnp.where(finite | (self.scale == 0), moved, x)

    def slope(self, z: Array) -> tuple[Array, Array]:
        log_size, factor = self.inner.slope(z)
        return log_size, factor * self.scale

    def coordinate(self, x: Array) -> Array:
        regular = jnp.isfinite(x) & (self.scale > 0)
        inner = (jnp.where(regular, x, 0) - self.shift) / jnp.where(regular, self.scale, 1)
        end = jnp.where(x >= self.shift, jnp.inf, -jnp.inf)
        return self.inner.coordinate(jnp.where(regular, inner, end))

    def decay(self, rates: Pair, powers: Pair) -> tuple[Pair, Pair]:
        rates, powers = self.inner.decay(rates, powers)
        spread_out = jnp.asarray(self.scale) > 0
        return jnp.where(spread_out, rates / self.scale, jnp.inf), jnp.where(
            spread_out, powers, jnp.inf
        )


class Exponential(Chart):
    """g(z) = exp(inner(z))."""

    inner: Chart

    def value(self, z: Array) -> Array:
        return on_finite(jnp.exp, self.inner.value(z))

    def slope(self, z: Array) -> tuple[Array, Array]:
        log_size, factor = self.inner.slope(z)
        return log_size + self.inner.value(z), factor

    def coordinate(self, x: Array) -> Array:
        regular = (x > 0) & (x < jnp.inf)
        end = jnp.where(x > 0, jnp.inf, -jnp.inf)
        return self.inner.coordinate(jnp.where(regular, jnp.log(jnp.where(regular, x, 1)), end))

    def decay(self, rates: Pair, powers: Pair) -> tuple[Pair, Pair]:
        rates, _ = self.inner.decay(rates, powers)
        return jnp.array([jnp.inf, 0.0]), rates.at[0].set(jnp.inf)


class Mirrored(Chart):
    """g(z) = sign inner(sign z), for a sign of 1 or -1."""

    inner: Chart
    sign: Array | float

    def value(self, z: Array) -> Array:
        return self.sign * self.inner.value(self.sign * z)

    def slope(self, z: Array) -> tuple[Array, Array]:
        return self.inner.slope(self.sign * z)

    def coordinate(self, x: Array) -> Array:
        return self.sign * self.inner.coordinate(self.sign * x)

    def decay(self, rates: Pair, powers: Pair) -> tuple[Pair, Pair]:
        rates, powers = self.inner.decay(*(oriented(p, self.sign) for p in (rates, powers)))
        return oriented(rates, self.sign), oriented(powers, self.sign)


def oriented(pair: Pair, sign: Array | float) -> Pair:
    """The pair, reversed if the sign is negative."""
    return jnp.where(sign > 0, pair, pair[::-1])


class Stretched(Chart):
    """g(t) = inner(center + scale sinh(t)): power tails of the inner variable decay in t."""

    inner: Chart
    center: Array
    scale: Array

    def unstretch(self, t: Array) -> Array:
        """The inner variable."""
        return on_finite(lambda t: self.center + self.scale * jnp.sinh(t), t)

    def stretch(self, z: Array) -> Array:
        """The inverse of `unstretch`."""
        return on_finite(lambda z: jnp.arcsinh((z - self.center) / self.scale), z)

    def value(self, z: Array) -> Array:
        return self.inner.value(self.unstretch(z))

    def slope(self, z: Array) -> tuple[Array, Array]:
        log_size, factor = self.inner.slope(self.unstretch(z))
        return log_size + jnp.logaddexp(z, -z) - math.log(2), factor * self.scale

    def coordinate(self, x: Array) -> Array:
        return self.stretch(self.inner.coordinate(x))

    def decay(self, rates: Pair, powers: Pair) -> tuple[Pair, Pair]:
        return self.inner.decay(jnp.where(rates < jnp.inf, 0.0, jnp.nan), rates)


class Function(Chart):
    """g(z) = f(inner(z)), for a user's increasing f."""

    inner: Chart
    function: Callable[[Array], Array]
    support: Pair
    """The range of z, outside which f need not be defined."""

    def value(self, z: Array) -> Array:
        x = self.inner.value(jnp.clip(z, *frozen(self.support)))
        inside = self.inner.value(jnp.clip(0.0, *frozen(self.support)))
        y = on_finite(self.function, x, frozen(inside))
        # A formula may give NaN for its limit at an end of the range.
        at_end = (z <= self.support[0]) | (z >= self.support[1])
        end = jnp.where(z <= self.support[0], -jnp.inf, jnp.inf)
        return jnp.where(at_end & jnp.isnan(y), end, y)

    def slope(self, z: Array) -> tuple[Array, Array]:
        log_size, factor = self.inner.slope(z)
        x = self.inner.value(z)
        return log_size, factor * jax.jvp(self.function, (x,), (jnp.ones_like(x),))[1]

    def coordinate(self, x: Array) -> Array:
        end = jnp.full_like(x, 0.9 * math.log(jnp.finfo(x.dtype).max))

        def is_past(t: Array) -> Array:
            y = self.value(jnp.sinh(t))
            return jnp.where(jnp.isnan(y), t > 0, y > x)

        t, _ = bisect(is_past, -end, end, steps=100)
        inside = jnp.abs(t) < 0.999 * end
        z = implicit_root(lambda z: self.value(z) - x, jnp.where(inside, jnp.sinh(t), 0))
        return jnp.where(inside, z, jnp.where(t > 0, jnp.inf, -jnp.inf))

    def decay(self, rates: Pair, powers: Pair) -> tuple[Pair, Pair]:
        return jnp.full(2, jnp.nan), jnp.full(2, jnp.nan)

    @property
    def rough(self) -> bool:
        return True
