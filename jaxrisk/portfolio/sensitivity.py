"""Derivatives of a solution in the problem's inputs, by the implicit function theorem."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..distortions import Distortion
from ..numerics.failure import ParameterError, is_traced
from .layout import Layout
from .markets import Market
from .program import Point, Program

# Makes the system regular where constraints repeat each other or a variable is idle.
_TETHER = 1e-12
_ACTIVE = 1e-9


class Smoothed(NamedTuple):
    """Everything that the solution of a smoothed program depends on."""

    market: Market
    layout: Layout
    program: Program
    distortion: Distortion
    smoothing: Array


def _optimality(problem: Smoothed, solved: Point, x: Array, rows: Array, weight: Array) -> Array:
    """The conditions that are zero at the solution, with its active constraints held."""
    market, layout, program, distortion, smoothing = problem
    risk, slope = market.smoothed_risk(layout, distortion, smoothing, x)
    active = (jnp.abs(solved.multipliers) > _ACTIVE) | (program.lower == program.upper)
    gradient = program.smooth_gradient(x) + weight * (slope + program.risk_slope)
    if program.barrier is not None:
        gradient -= program.barrier / x
        active = active.at[: x.size].set(False)
    gradient += program.push(jnp.where(active, rows, 0)) + _TETHER * (x - solved.x)
    ends = jnp.where(active, jnp.where(solved.multipliers > 0, program.upper, program.lower), 0)
    drift = rows - solved.multipliers
    held = jnp.where(active, program.rows(x) - ends - _TETHER * drift, drift)
    priced = jnp.where(
        program.is_capped & (solved.weight > _ACTIVE),
        risk + program.risk_slope @ x - program.cap,
        weight - program.weight_range[0],
    )
    return jnp.concatenate([gradient, held, priced[None]])


@eqx.filter_jit
def differentiable(problem: Smoothed, solved: Point) -> Array:
    """The solution's x, with derivatives of every order."""
    inputs, rest = eqx.partition(problem, eqx.is_inexact_array)
    flags, static = eqx.partition(rest, eqx.is_array)
    flat, unravel = ravel_pytree((solved.x, solved.multipliers, solved.weight))

    @jax.custom_jvp
    def root(inputs: Any, flags: Any, solved: Point, flat: Array) -> Array:
        return flat

    @root.defjvp
    def root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        inputs, flags, solved, _ = primals
        flat = root(*primals)

        def residual(flat: Array, inputs: Any) -> Array:
            return _optimality(eqx.combine(inputs, flags, static), solved, *unravel(flat))

        _, shift = jax.jvp(lambda moving: residual(flat, moving), (inputs,), (tangents[0],))
        return flat, -jnp.linalg.solve(jax.jacfwd(residual)(flat, inputs), shift)

    return root(inputs, flags, solved, flat)[: solved.x.size]


@jax.custom_jvp
def _refuse(x: Array, inputs: list[Array]) -> Array:
    return x


@_refuse.defjvp
def _refuse_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    raise ParameterError(
        "an exact optimum jumps with its inputs and has no useful derivative; call "
        "`optimal_portfolio` with `smoothing`, or wrap the inputs in `jax.lax.stop_gradient`"
    )


def not_differentiable(x: Array, *inputs: Any) -> Array:
    """x, which raises if a derivative in the inputs is asked for, where it would look like zero."""
    if not is_traced(inputs):
        return x
    return _refuse(x, jax.tree.leaves(eqx.filter(inputs, eqx.is_inexact_array)))
