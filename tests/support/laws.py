"""Cheap looks at a law, which compile far less than a distorted expectation does."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np


@eqx.filter_jit
def log_tails(law, x):
    """log P(X <= x), log P(X > x) and the logarithm of their error, with no refusal."""
    below, log_error = law._profile().tails(x[:, None], jnp.full(x.shape, 1e-12))
    return below.log_p[:, 0], below.log_q[:, 0], log_error[:, 0]


@eqx.filter_jit
def cumulant(law, z):
    return law._cumulant()(z)


def fresh(law):
    """The law with NumPy leaves, so that every instance of its type shares one compilation."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), law)


def assert_draws_match(draws, characteristic, frequencies):
    """The empirical characteristic function is within five standard errors of the true one."""
    waves = np.exp(1j * np.multiply.outer(frequencies, np.asarray(draws)))
    errors = np.abs(waves.mean(axis=1) - characteristic)
    assert np.all(errors < 5 * waves.std(axis=1) / np.sqrt(len(draws)))
