"""What every law can do."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..distortions import Distortion
from ..fourier.cumulant import Cumulant
from ..numerics.domains import Parametric, as_float, check, check_unbatched, is_valid
from ..numerics.failure import spoil
from . import pointwise
from .profile import Profile

if TYPE_CHECKING:
    from .transformed import PayoffLike


class Law(Parametric):
    """The distribution of a real random variable X.

    Laws combine like the variables they describe: `2 * x + 1`, `-x`, `x.exp()`, and `x + y` for the
    sum of independent ones. Probabilities keep their relative accuracy in both tails.
    """

    __array_ufunc__ = None  # so that `numpy_scalar * law` reaches `__rmul__`

    @abc.abstractmethod
    def _profile(self) -> Profile:
        """The law as the numerics see it."""

    def _cumulant(self) -> Cumulant:
        """The cumulant generating function, which sums and portfolios are built from."""
        raise TypeError(
            f"{type(self).__name__} has no characteristic function that jaxrisk knows, so it "
            "cannot be part of a sum; sample it, or describe the sum by its own density"
        )

    def _atoms(self) -> tuple[Array, Array] | None:
        """The values and the probabilities, if there are finitely many."""
        return None

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        """Draws, by inverse transform unless a subclass knows better."""
        uniform = jax.random.uniform(key, shape, minval=jnp.finfo(jnp.result_type(float)).epsneg)
        return pointwise.quantile(self, uniform, "lower")

    def cdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """P(X <= x)."""
        return pointwise.probability(self, as_float(x), "cdf")

    def sf(self, x: ArrayLike) -> Float[Array, "..."]:
        """P(X > x)."""
        return pointwise.probability(self, as_float(x), "sf")

    def log_cdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """log P(X <= x), also where the probability would underflow."""
        return pointwise.probability(self, as_float(x), "log_cdf")

    def log_sf(self, x: ArrayLike) -> Float[Array, "..."]:
        """log P(X > x), also where the probability would underflow."""
        return pointwise.probability(self, as_float(x), "log_sf")

    def pdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """The density. Atoms do not show in it."""
        return pointwise.probability(self, as_float(x), "pdf")

    def quantile(
        self, level: ArrayLike, *, side: Literal["lower", "upper"] = "lower"
    ) -> Float[Array, "..."]:
        """The least x with P(X <= x) >= level or, with `side="upper"`, > level."""
        return pointwise.quantile(self, as_float(level), side)

    def characteristic_function(self, u: ArrayLike) -> Array:
        """E[exp(i u X)] for real u."""
        check_unbatched(self)
        check(self)
        return _characteristic_function(self, as_float(u))

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Independent draws."""
        return pointwise.sample(self, key, (shape,) if isinstance(shape, int) else tuple(shape))

    def exp(self) -> "Law":
        """The law of exp(X)."""
        from .transformed import Exponentiated

        return Exponentiated(self)

    def map(self, function: Callable[[Array], Array], *, decreasing: bool = False) -> "Law":
        """The law of function(X), for an elementwise JAX function that is monotone."""
        from .transformed import Mapped

        return Mapped(self, function, decreasing)

    def apply(self, payoff: "PayoffLike") -> "Law":
        """The law of payoff(X). The payoff need not be monotone."""
        from .transformed import Paid

        return Paid(self, payoff)

    def distort(self, distortion: Distortion) -> "Law":
        """The law whose distribution function is psi(F). Its mean is the distorted expectation."""
        from .transformed import Distorted

        return Distorted(self, distortion)

    def prepare(self) -> "Law":
        """The same law with its tails tabulated, to value it cheaply many times."""
        from .prepared import prepare

        return prepare(self)

    def __add__(self, other: "Law | ArrayLike") -> "Law":
        from .transformed import Affine

        if isinstance(other, Law):
            from .sums import IndependentSum

            return IndependentSum((self, other))
        return Affine(self, shift=as_float(other), scale=as_float(1))

    def __mul__(self, scale: Any) -> "Law":
        from .transformed import Affine

        if isinstance(scale, Law):
            return NotImplemented
        return Affine(self, shift=as_float(0), scale=as_float(scale))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Law":
        return self * -1.0

    def __sub__(self, other: Any) -> "Law":
        return self + -other

    def __rsub__(self, other: ArrayLike) -> "Law":
        return -self + other

    def __truediv__(self, scale: Any) -> "Law":
        return self * (1 / as_float(scale))


@eqx.filter_jit
def _characteristic_function(law: Law, u: Array) -> Array:
    value = jnp.exp(law._cumulant()(1j * jnp.where(u == 0, 1, jnp.abs(u))))
    value = jnp.where(u == 0, 1, jnp.where(u < 0, jnp.conj(value), value))
    return spoil(value, ~is_valid(law))


class FourierLaw(Law):
    """A law whose probabilities come from inverting its cumulant generating function."""

    @abc.abstractmethod
    def _cumulant(self) -> Cumulant: ...

    def _profile(self) -> Profile:
        from .inversion import invert

        return Profile(invert(self._cumulant()))
