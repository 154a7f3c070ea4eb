"""The constraints as rows of a linear program, and the scaling that the solver works in.

The variables are the weights w, then |w| under a leverage cap, then |w - current| if trades matter.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .constraints import Terms
from .program import Point, Program

_SNAP = 1e-9


class Rows(NamedTuple):
    matrix: Float[Array, "rows variables"]
    lower: Float[Array, " rows"]
    upper: Float[Array, " rows"]


class Layout(NamedTuple):
    """Variables are `units * x`, and risk is `scale` times the program's."""

    terms: Terms
    mean: Float[Array, " assets"]
    units: Float[Array, " variables"]
    scale: Float[Array, ""]

    @property
    def columns(self) -> Array:
        return self.units[: self.mean.size] / self.scale

    def cost(self, weights: Array) -> Array:
        if self.terms.costs is None:
            return jnp.zeros((), weights.dtype)
        return self.terms.costs @ jnp.abs(weights - self.terms.current)

    def variables(self, weights: Array) -> Array:
        """The scaled variables that these weights stand for."""
        parts = [jnp.abs(weights - origin) for origin in _origins(self.terms).values()]
        return jnp.concatenate([weights, *parts]) / self.units

    def weights(self, x: Array) -> Array:
        """Weights that meet bounds, zeros and the budget exactly, where x does so to rounding."""
        terms, units = self.terms, self.units[: self.mean.size]
        weights = jnp.clip(x[: units.size] * units, terms.lower, terms.upper)
        free = jnp.ones_like(weights, bool)
        for mark in (*_origins(terms).values(), terms.upper, terms.lower):
            near = jnp.abs(weights - mark) <= _SNAP * units
            weights, free = jnp.where(near, mark, weights), free & ~near
        if terms.budget is not None:
            room = free * jnp.minimum(
                units, jnp.minimum(weights - terms.lower, terms.upper - weights)
            )
            share = (terms.budget - weights.sum()) / jnp.where(free.any(), room.sum(), 1)
            weights += jnp.clip(share, -1, 1) * room
        return jnp.clip(weights, terms.lower, terms.upper)


def _origins(terms: Terms) -> dict[str, Array]:
    """The points from which distances are variables."""
    origins = {}
    if terms.leverage is not None:
        origins["leverage"] = jnp.zeros_like(terms.current)
    if terms.turnover is not None or terms.costs is not None:
        origins["turnover"] = terms.current
    return origins


def _spread(terms: Terms, **parts: Array) -> Array:
    """Coefficients on all the variables, from those on some groups of them."""
    blank = jnp.zeros_like(next(iter(parts.values())))
    return jnp.concatenate([parts.get(name, blank) for name in ("weights", *_origins(terms))], -1)


def net_mean(terms: Terms, mean: Array) -> Array:
    """The coefficients of the mean return after costs."""
    return _spread(terms, weights=mean) - cost_slope(terms)


def cost_slope(terms: Terms) -> Array:
    costs = jnp.zeros_like(terms.current) if terms.costs is None else terms.costs
    return _spread(terms, turnover=costs)


def constraint_rows(terms: Terms, mean: Array) -> dict[str, Rows]:
    """Every constraint but the bounds, by name. Names in brackets only define a variable."""
    ones, eye = jnp.ones_like(mean), jnp.eye(mean.size)

    def rows(matrix: Array, lower: Array | float, upper: Array | float) -> Rows:
        matrix = jnp.atleast_2d(matrix)
        return Rows(matrix, *(jnp.zeros(len(matrix)) + end for end in (lower, upper)))

    budget = (-jnp.inf, jnp.inf) if terms.budget is None else (terms.budget, terms.budget)
    named = {
        "budget": rows(_spread(terms, weights=ones), *budget),
        "target_return": rows(net_mean(terms, mean), terms.target_return, jnp.inf),
    }
    for index, (coefficients, lower, upper) in enumerate(terms.limits):
        named[f"limits[{index}]"] = rows(_spread(terms, weights=coefficients), lower, upper)
    for name, origin in _origins(terms).items():
        matrix = _spread(terms, weights=jnp.vstack([eye, -eye]), **{name: jnp.vstack([eye, eye])})
        named[f"({name})"] = rows(matrix, jnp.concatenate([origin, -origin]), jnp.inf)
        if getattr(terms, name) is not None:
            named[name] = rows(_spread(terms, **{name: ones}), -jnp.inf, getattr(terms, name))
    return named


def variable_bounds(terms: Terms) -> tuple[Array, Array]:
    extra = (0, terms.lower.size * len(_origins(terms)))
    return (
        jnp.pad(terms.lower, extra, constant_values=-jnp.inf),
        jnp.pad(terms.upper, extra, constant_values=jnp.inf),
    )


def _implied_box(terms: Terms) -> tuple[Array, Array]:
    """Bounds that hold an optimum, finite wherever the constraints plainly make them so."""
    floor, ceiling = terms.lower, terms.upper
    for name, origin in _origins(terms).items():
        if (cap := getattr(terms, name)) is not None:
            floor, ceiling = jnp.maximum(floor, origin - cap), jnp.minimum(ceiling, origin + cap)
    if terms.budget is not None:
        others = ~jnp.eye(floor.size, dtype=bool)
        most, least = (terms.budget - jnp.where(others, end, 0).sum(1) for end in (floor, ceiling))
        floor, ceiling = jnp.maximum(floor, least), jnp.minimum(ceiling, most)
    reaches = [jnp.maximum(ceiling - at, at - floor) for at in _origins(terms).values()]
    return _spread(terms, weights=floor), jnp.concatenate([ceiling, *reaches])


def first_positive(*candidates: Array | float) -> Array:
    values = jnp.stack([jnp.asarray(candidate, float) for candidate in candidates])
    return values[jnp.argmax((values > 0) & jnp.isfinite(values))]


def position_size(terms: Terms) -> Array:
    """The order of magnitude of the weights."""
    ends = jnp.abs(jnp.concatenate([terms.lower, terms.upper]))
    given = [jnp.abs(size) for size in (terms.budget, terms.leverage) if size is not None]
    return first_positive(*given, jnp.max(jnp.where(jnp.isinf(ends), 0, ends)), 1.0)


@eqx.filter_jit
def lay_out(terms: Terms, mean: Array, sizes: Array, scale: Array | None, even: bool) -> Layout:
    """Choose units in which each asset moves the gain by about one.

    Args:
        terms: The constraints.
        mean: Each asset's mean return.
        sizes: The typical size of each asset's return.
        scale: The typical size of the gain, by default that of a typical asset held in full.
        even: Whether quiet assets keep the typical unit, as they should when a budget ties the
            weights together.
    """
    ranked = jnp.sort(sizes)
    typical = first_positive(ranked[(sizes.size + jnp.count_nonzero(sizes == 0)) // 2], 1.0)
    scale = first_positive(0.0 if scale is None else scale, typical * position_size(terms))
    units = scale / jnp.where((sizes == 0) | (even & (sizes < typical)), typical, sizes)
    units = jnp.tile(units, 1 + len(_origins(terms)))
    return Layout(terms, mean, *jax.lax.stop_gradient((units, scale)))


def build(
    layout: Layout, reward: Array, weight_range: Array, cap: Array, tolerance: Array
) -> tuple[Program, Array]:
    """The program that trades `reward` times the mean against risk; the unit of its objective."""
    terms, mean, units, scale = layout
    parts = zip(*constraint_rows(terms, mean).values(), strict=True)
    matrix, lower, upper = map(jnp.concatenate, parts)
    matrix *= units
    norms = jnp.linalg.norm(jax.lax.stop_gradient(matrix), axis=1)
    row_units = jnp.concatenate([units, jnp.where(norms > 0, norms, 1)])
    least, most = variable_bounds(terms)
    floor, ceiling = _implied_box(terms)
    linear = -reward * net_mean(terms, mean) * units
    unit = first_positive(jnp.max(jnp.abs(linear)) + weight_range[0] * scale, scale)
    unit = jax.lax.stop_gradient(unit)
    program = Program(
        linear=linear / unit,
        matrix=matrix / row_units[units.size :, None],
        lower=jnp.concatenate([least, lower]) / row_units,
        upper=jnp.concatenate([most, upper]) / row_units,
        floor=floor / units,
        ceiling=ceiling / units,
        risk_slope=cost_slope(terms) * units / scale,
        weight_range=weight_range * (scale / unit),
        cap=cap / scale,
        tolerance=tolerance,
    )
    return program, unit


def first_point(layout: Layout, program: Program, sides: int, scenarios: int) -> Point:
    """Equal weights, and the probabilities themselves as the worst-case measure."""
    terms, assets = layout.terms, layout.mean.size
    share = 0.0 if terms.budget is None else terms.budget / assets
    x = layout.variables(jnp.clip(jnp.zeros(assets) + share, terms.lower, terms.upper))
    if program.barrier is not None:
        x = program.barrier
    densities = jnp.full((sides, scenarios), 2.0, x.dtype)
    return Point(x, densities, jnp.zeros_like(program.lower), jnp.ones((), x.dtype))
