"""The compound Poisson law of aggregate losses."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..fourier.cumulant import Cumulant, Regularity
from ..fourier.tilts import tilt_ladder
from ..numerics.domains import NONNEGATIVE, modules_in, parameter
from ..numerics.elementary import exprel
from ..numerics.failure import ParameterError
from ..numerics.probability import LogProbability, log_total
from ..numerics.transforms import adaptive, frozen
from . import draws
from .base import Law
from .big_jump import BigJump, Jumps, finite_or_zero
from .blends import blend
from .exponents import exp_and_expm1
from .gamma import Exponential, Gamma
from .inversion import invert
from .lognormal import WIDEST_LOG_STD, LogNormal
from .means import mean_of, times
from .profile import Extent, Latent, Profile, Tails
from .terms import has_plain_heavy_tail, in_batches, require_law, without_drift


class CompoundPoisson(Law):
    """The sum of a Poisson number of independent claims. It is zero with chance exp(-intensity).

    Args:
        intensity: The expected number of claims.
        severity: The law of a claim. It needs a density and a characteristic function.
    """

    intensity: Float[Array, ""] = parameter(NONNEGATIVE)
    severity: Law = eqx.field(converter=require_law)  # type: ignore[misc]

    def __check_init__(self) -> None:
        if type(self.severity)._atoms is not Law._atoms and self.severity._atoms() is not None:
            raise ParameterError(
                "CompoundPoisson needs a severity with a density, since discrete claims add up to "
                "infinitely many atoms; fit a Gamma or a LogNormal to them"
            )

    def _constraints(self) -> dict[str, Bool[Array, "..."]]:
        laws = (law for law in modules_in(self.severity) if isinstance(law, LogNormal))
        narrow = [jnp.all(law.log_std <= WIDEST_LOG_STD) for law in laws]
        wording = f"a log_std of at most {WIDEST_LOG_STD} in a lognormal severity"
        return {wording: jnp.all(jnp.stack(narrow))} if narrow else {}

    def _profile(self) -> Profile:
        claims = _GivenAny(self.intensity, *without_drift(self.severity._cumulant()))
        given_any = invert(claims)
        latent = _WithAtom(given_any, self.intensity)
        if not has_plain_heavy_tail(self.severity):
            return Profile(latent)
        jumps = Jumps(self.severity, self.intensity, finite_or_zero(self._mean()))
        return Profile(BigJump.of(latent, tuple(in_batches([jumps]))))

    def _mean(self) -> Array:
        return times(self.intensity, mean_of(self.severity))

    def _cumulant(self) -> Cumulant:
        return _Compound(self.intensity, *without_drift(self.severity._cumulant()))

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        counting, sizing = jax.random.split(key)
        counts = draws.poisson(counting, self.intensity, shape)
        if isinstance(self.severity, Gamma | Exponential):
            size = getattr(self.severity, "shape", 1)
            return draws.gamma(sizing, counts * size, shape) / self.severity.rate

        def total(severity: Law, key: PRNGKeyArray, counts: Array) -> tuple[Array, None]:
            def add(claim: Array, total: Array) -> Array:
                sizes = severity._sample(jax.random.fold_in(key, claim), shape)
                return total + jnp.where(claim < counts, sizes, 0)

            most = jnp.max(counts, initial=0).astype(int)
            return jax.lax.fori_loop(0, most, add, jnp.zeros(shape)), None

        return adaptive(total, self.severity, sizing, counts)[0]


class _Claims(Cumulant):
    """A Poisson number of claims, each a shift plus a variable with the cumulant `rest`."""

    intensity: Array
    shift: Array
    rest: Cumulant

    def _claim(self, z: Array) -> Array:
        return self.shift * z + self.rest(z)

    def _regularity(self, count: Array) -> Regularity:
        """That of the sum given at least one claim, if `count` are expected."""
        claim = self.rest.regularity()
        tilts = frozen(tilt_ladder(*frozen((self.rest, claim))))
        mean, spread = jnp.abs(frozen(self.shift) + tilts.mean), tilts.spread
        pivot, (low, high) = self.shift + claim.pivot, (self.shift + x for x in claim.support)
        # Claims of nearly one size make exp(K) nearly periodic, and K explode off the vertical.
        cone = jnp.minimum(claim.cone, jnp.arctan2(1.5 * spread, mean))
        return dataclasses.replace(
            claim,
            cone=jnp.where((claim.singular or claim.atom) & (pivot != 0), 0, cone),
            pivot=pivot,
            spread=jnp.sqrt(count * spread**2 + frozen(self.intensity) * mean**2),
            support=(jnp.where(low < 0, -math.inf, low), jnp.where(high > 0, math.inf, high)),
            reach=jnp.maximum(claim.reach, jnp.where(2 * spread < mean, 3 / spread, 0)),
        )


class _Compound(_Claims):
    def __call__(self, z: Array) -> Array:
        claim = self._claim(z)
        unused = (self.intensity == 0) & ~(claim.real < 30)
        return self.intensity * exp_and_expm1(jnp.where(unused, 0, claim))[1]

    def regularity(self) -> Regularity:
        some, r = self.intensity > 0, self._regularity(frozen(self.intensity))
        low, high = jnp.where(some, jnp.stack(r.support), 0)
        return dataclasses.replace(
            r,
            strip=(jnp.where(some, r.strip[0], -math.inf), jnp.where(some, r.strip[1], math.inf)),
            pivot=0.0,
            support=(jnp.minimum(low, 0), jnp.maximum(high, 0)),
            atom=True,
        )


class _GivenAny(_Claims):
    """log(expm1(intensity M) / expm1(intensity)), for the moment function M of a claim.

    Without the atom this decays, and the tails keep their digits however rare a claim is.
    """

    def __call__(self, z: Array) -> Array:
        claim, rate = self._claim(z), self.intensity
        size, rest = exp_and_expm1(claim)
        tilted, excess, chance = rate * size, rate * rest, exprel(-rate)
        near = (jnp.abs(rest) < 0.5) & (jnp.abs(excess) < 0.5) & (jnp.abs(claim) < 1)
        growing = tilted.real > 0
        ratio = exprel(jnp.where(near, excess, jnp.where(growing, -tilted, tilted))) / chance
        far = claim + jnp.where(growing, excess, -rate) + jnp.log(ratio)
        return jnp.where(near, jnp.log1p(jnp.where(near, rest * ratio, 0)), far)

    def regularity(self) -> Regularity:
        return self._regularity(1 / exprel(-frozen(self.intensity)))


class _WithAtom(Latent):
    """Zero if there is no claim, and otherwise the inner variable."""

    inner: Latent
    intensity: Array

    @property
    def extent(self) -> Extent:  # type: ignore[override]
        e, rate = self.inner.extent, frozen(self.intensity)
        low, high = e.support
        support = jnp.stack([jnp.where(low >= 0, 0, low), jnp.where(high <= 0, 0, high)])
        return dataclasses.replace(
            e,
            center=jnp.where(rate < math.log(2), 0, e.center),
            scale=e.scale * jnp.clip(jnp.sqrt(rate), 0.01, 1),
            support=jnp.where(rate > 0, support, 0),
            breaks=jnp.append(e.breaks, 0),
            atoms=True,
        )

    def _parts(self, z: Array) -> tuple[Array, LogProbability]:
        """The weights of the atom and of the rest, and the atom's share of each tail."""
        weights = jnp.stack([1, -jnp.expm1(-self.intensity)]).reshape(2, *(1,) * z.ndim)
        shares = (jnp.where(side, -self.intensity, -jnp.inf) for side in (z >= 0, z < 0))
        return weights, LogProbability(*shares)

    def inside(self, z: Array, rtol: Array) -> Tails:
        weights, atom = self._parts(z)
        parts = Tails(atom, jnp.full_like(z, -jnp.inf)), self.inner.tails(z, rtol)
        return blend(weights, jax.tree.map(lambda *both: jnp.stack(both), *parts))

    def bounds(self, z: Array) -> tuple[Array, Array]:
        weights, atom = self._parts(z)
        pairs = zip(atom, self.inner.bounds(z), strict=True)
        lower, upper = (jnp.minimum(log_total(weights, jnp.stack(pair)), 0) for pair in pairs)
        return lower, upper
