"""Preferences that go beyond one distortion."""

from collections.abc import Callable
from typing import Unpack

from jaxtyping import Array, ArrayLike, Float

from ..distortions import Distortion
from ..numerics.domains import REAL, as_float, check_argument
from ..payoffs import Call, Monotone, Put
from .expectation import Options, Outcomes, distorted_expectation, premium


def certainty_equivalent(
    law: Outcomes,
    distortion: Distortion,
    *,
    benchmark: ArrayLike,
    upside: Distortion,
    **options: Unpack[Options],
) -> Float[Array, "..."]:
    """b + the bid of (X - b)+ under `upside` - the ask of (b - X)+ under `distortion`.

    This is van der Hoek and Sherris's certainty equivalent about the benchmark b. Their g is
    `distortion` and their h is `upside.dual`, so concave means risk-averse for both. With the two
    equal it is the distorted expectation, whatever the benchmark. Array benchmarks lead the result.
    """
    level = as_float(benchmark)
    check_argument("benchmark", level, REAL)
    gain = distorted_expectation(law, upside, Call(level), **options)
    loss = premium(law, distortion, Put(level), **options)
    return level.reshape(level.shape + (1,) * (gain.ndim - level.ndim)) + gain - loss


def rank_dependent_utility(
    law: Outcomes,
    distortion: Distortion,
    utility: Callable[[Array], Array],
    **options: Unpack[Options],
) -> Float[Array, "..."]:
    """Quiggin's integral of utility(x) d psi(F(x)), for an increasing elementwise JAX function.

    Examples:
        >>> print(f"{jrk.rank_dependent_utility([1.0, 9.0], jrk.MinVar(1.0), jnp.sqrt):.2f}")
        1.50
    """
    return distorted_expectation(law, distortion, Monotone(utility), **options)
