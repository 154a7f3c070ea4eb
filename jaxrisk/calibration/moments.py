"""Ready moment conditions for `gmm`."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..distortions import Distortion, Identity
from ..laws.base import Law
from ..measures.expectation import evaluate_sides
from ..models import Model
from ..numerics.domains import POSITIVE, as_float, check_argument, describe
from ..numerics.failure import ParameterError
from ..payoffs import Monotone
from .fit import ModelAndDistortion
from .parameters import pack
from .pricing import Layout, price_quotes
from .quotes import Quotes
from .rows import price_rows


def _find(parameters: Any, kind: type, owner: Any, *, optional: bool = False) -> Any:
    """The one law, model or distortion among the parameters."""
    nodes = jax.tree.leaves(parameters, is_leaf=lambda x: isinstance(x, eqx.Module))
    found = [node for node in nodes if isinstance(node, kind)]
    if len(found) > 1 or not (found or optional):
        raise ParameterError(
            f"{type(owner).__name__} needs one {kind.__name__} in the start, got {len(found)}"
        )
    return found[0] if found else None


def _series(data: Any, owner: Any) -> Array:
    series = None if isinstance(data, tuple | list | dict) else as_float(data)
    if series is None or series.shape[1:] not in ((), (1,)) or not series.ndim:
        raise ParameterError(f"{type(owner).__name__} takes one series of numbers here as its data")
    return series.ravel()


class _HalfPower(eqx.Module):
    """|y|^order on one side of y = (x - center) / scale = 0, signed so that it increases."""

    center: Array
    scale: Array
    order: Array
    side: Array

    def __call__(self, x: Array) -> Array:
        y = self.side * (x - self.center) / self.scale
        return jnp.where(y > 0, self.side * jnp.where(y > 0, y, 1) ** self.order, 0)


class PowerMoments(eqx.Module):
    """y^k - E[Y^k] for each order k, under the lower and the upper distorted law.

    With a law and a distortion as the start, the data are `(lower, upper)`: series of one length
    whose distribution functions are psi(F) and the dual's, either of which may be None. With a law
    alone they are one series. Y is standardised by the mean and the deviation of the data, which
    makes the identity a fair first weighting.

    Args:
        orders: The powers, which are positive whole numbers.
    """

    orders: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, orders: Iterable[int] = (1, 2)) -> None:
        self.orders = tuple(orders) if isinstance(orders, Iterable) else ()
        whole = all(isinstance(k, int | np.integer) and k > 0 for k in self.orders)
        if not self.orders or not whole or len(set(self.orders)) < len(self.orders):
            raise ParameterError(
                f"orders must list distinct positive whole numbers, got {orders!r}"
            )

    def __call__(self, parameters: Any, data: Any) -> Float[Array, "observations moments"]:
        law, psi = _find(parameters, Law, self), _find(parameters, Distortion, self, optional=True)
        pair = (data, None) if psi is None else data
        if not isinstance(pair, tuple | list) or len(pair) != 2 or all(x is None for x in pair):
            raise ParameterError("with a distortion, PowerMoments takes the data (lower, upper)")
        sides = tuple(side for side, x in zip(("bid", "ask"), pair, strict=True) if x is not None)
        columns = [_series(x, self) for x in pair if x is not None]
        if columns[0].size != columns[-1].size:
            raise ParameterError("the lower and the upper series must have the same length")
        series = jnp.stack(columns, axis=1)
        center, scale = series.mean(), series.std()

        def half(order: Array, side: Array) -> Array:
            claim = Monotone(_HalfPower(center, scale, order, side))
            results = evaluate_sides(law, Identity() if psi is None else psi, claim, sides)
            return side**order * side * jnp.stack([result.value for result in results])

        # An even power is not monotone, but each half of it is.
        orders, signs = np.meshgrid(np.array(self.orders, float), [1.0, -1.0])
        halves = jax.vmap(half)(orders.ravel(), signs.ravel())
        expected = halves.reshape(2, len(self.orders), -1).sum(axis=0).T
        observed = jnp.stack([((series - center) / scale) ** k for k in self.orders], axis=2)
        return (observed - expected).reshape(len(series), -1)


class CharacteristicMoments(eqx.Module):
    """The real and the imaginary part of exp(i u x) - E[exp(i u X)], at each frequency u.

    The start is a law with a characteristic function, and the data are one series.

    Args:
        frequencies: The positive u. By default 0.6, 1.3, 2.2, 3.3 and 4.6, over the standard
            deviation of the data. Frequencies that are lower or closer together have a nearly
            singular covariance, which biases a fit and understates its errors.
    """

    frequencies: Float[Array, " u"] | None

    def __init__(self, frequencies: ArrayLike | None = None) -> None:
        self.frequencies = None if frequencies is None else as_float(frequencies).ravel()
        if self.frequencies is not None:
            check_argument("frequencies", self.frequencies, POSITIVE)

    def __repr__(self) -> str:
        return f"CharacteristicMoments(frequencies={describe(self.frequencies)})"

    def __call__(self, parameters: Any, data: Any) -> Float[Array, "observations moments"]:
        x, u = _series(data, self), self.frequencies
        if u is None:
            u = jnp.array([0.6, 1.3, 2.2, 3.3, 4.6]) / x.std()
        expected, phase = _find(parameters, Law, self).characteristic_function(u), x[:, None] * u
        return jnp.hstack([jnp.cos(phase) - expected.real, jnp.sin(phase) - expected.imag])


class PricingMoments(eqx.Module):
    """The errors in the bid and in the ask, in spreads, each times every instrument.

    The start holds a model and a distortion, and the data are `Quotes`.

    Args:
        instruments: A row for each quote. By default 1, m, m^2, s, m s and s^2, where s is the
            square root of the maturity and m is log(strike / forward) / s, both standardised.
            Those need three expiries.
    """

    instruments: Float[Array, "quotes instruments"] | None

    def __init__(self, instruments: ArrayLike | None = None) -> None:
        self.instruments = None if instruments is None else as_float(instruments)

    def __repr__(self) -> str:
        return f"PricingMoments(instruments={describe(self.instruments)})"

    def __call__(self, parameters: Any, data: Quotes) -> Float[Array, "quotes moments"]:
        if not isinstance(data, Quotes):
            raise TypeError(f"PricingMoments takes Quotes as its data, got {type(data).__name__}")
        instruments = _instruments(data) if self.instruments is None else self.instruments
        if instruments.ndim != 2 or len(instruments) != len(data):
            raise ParameterError(
                f"instruments needs a row for each of {len(data)} quotes, got {instruments.shape}"
            )
        pair = ModelAndDistortion(*(_find(parameters, kind, self) for kind in (Model, Distortion)))
        prices = price_quotes(*pack(pair), data, Layout.by_expiry(data), program=price_rows)
        errors = (prices - jnp.stack([data.bid, data.ask], axis=1)) / data.spread[:, None]
        errors = jnp.where(data.weight[:, None] > 0, errors, 0) * data.weight[:, None]
        return (errors[:, :, None] * instruments[:, None, :]).reshape(len(data), -1)


def _instruments(quotes: Quotes) -> Array:
    def standardised(x: Array) -> Array:
        mean, deviation = x.mean(where=quotes.weight > 0), x.std(where=quotes.weight > 0)
        return jnp.where(deviation > 1e-12, (x - mean) / deviation, 0)

    root = jnp.sqrt(quotes.maturity)
    m, s = standardised(jnp.log(quotes.strike / quotes.forward) / root), standardised(root)
    return jnp.stack([jnp.ones_like(m), m, m**2, s, m * s, s**2], axis=1)
