"""Settings shared by the tests and the doctests."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from hypothesis import settings

import jaxrisk

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jrk=jaxrisk)


@pytest.fixture(scope="session")
def market_data():
    """The folder of real market files, which are not part of the project."""
    folder = os.environ.get("JAXRISK_MARKET_DATA")
    if not folder:
        pytest.skip("JAXRISK_MARKET_DATA does not name a folder of real market files")
    return Path(folder)
