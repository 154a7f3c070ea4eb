"""Piecewise-linear functions that may jump."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float


class Piecewise(eqx.Module):
    """A function that is linear between sorted knots and beyond them, and left-continuous.

    Segment i is the interval (knots[i - 1], knots[i]]; the first and the last are unbounded.
    """

    knots: Float[Array, " n"]
    before: Float[Array, " n"]
    """The value at each knot."""
    after: Float[Array, " n"]
    """The limit from the right at each knot."""
    slopes: Float[Array, " n+1"]
    sloped: tuple[int, ...] = eqx.field(static=True)
    """The segments whose slope may differ from zero."""

    @property
    def anchors(self) -> tuple[Array, Array]:
        """A point (x, y) on the line of each segment."""
        return (
            jnp.concatenate([self.knots[:1], self.knots]),
            jnp.concatenate([self.before[:1], self.after]),
        )

    def __call__(self, x: Array) -> Array:
        segment = jnp.sum(self.knots < x[..., None], axis=-1)
        (x0, y0), slope = self.anchors, self.slopes[segment]
        infinite = jnp.isinf(x)
        value = y0[segment] + slope * (jnp.where(infinite, 0, x) - x0[segment])
        return jnp.where(
            infinite & (slope != 0), jnp.where(slope * x > 0, jnp.inf, -jnp.inf), value
        )
