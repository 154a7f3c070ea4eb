"""A distortion with unconstrained parameters."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..distortions.shortfalls import ShortfallMixture, Shortfalls
from ..numerics.domains import UNIT, as_float, check_argument, parameter
from ..numerics.failure import ParameterError, is_traced
from ..numerics.probability import LogProbability

_TAILS = (0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)


class LearnableDistortion(Shortfalls):
    """psi(u) = sum of softmax(logits)[i] min(u / tails[i], 1), which is concave for any logits.

    The logits are its only leaves, so an optimiser can update it like any Equinox layer.

    Args:
        logits: One for each tail; zeros by default.
        tails: Fixed tails in [0, 1]; by default 15, from 0.005 to 1. A tail of 0 is the worst case.
    """

    logits: Float[Array, " tails"] = parameter(ndim=1)
    tails: tuple[float, ...] = eqx.field(static=True, default=_TAILS)

    def __init__(self, logits: ArrayLike | None = None, *, tails: ArrayLike | None = None) -> None:
        if is_traced(tails):
            raise ParameterError("LearnableDistortion needs fixed tails; use `ShortfallMixture`")
        self.tails = _TAILS if tails is None else tuple(np.ravel(tails).astype(float).tolist())
        check_argument("LearnableDistortion: tails", np.array(self.tails), UNIT)
        self.logits = jnp.zeros(len(self.tails)) if logits is None else as_float(logits)
        if not self.tails or self.logits.shape[-1:] != (len(self.tails),):
            raise ParameterError(
                f"LearnableDistortion needs one logit for each of its {len(self.tails)} tails, got "
                f"shape {self.logits.shape}"
            )

    def _terms(self) -> tuple[Array, Array]:
        return jnp.array(self.tails, self.logits.dtype), jax.nn.softmax(self.logits)

    @property
    def kinks(self) -> LogProbability:
        return LogProbability.of(self._terms()[0])

    @property
    def mixture(self) -> ShortfallMixture:
        """The same distortion, with its weights in place of logits."""
        return ShortfallMixture(*self._terms())
