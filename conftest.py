"""Settings shared by the tests and the doctests."""

import gc
import os
from importlib.metadata import version
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from hypothesis import settings

import jaxrisk

# Most of the suite's time is compilation, which these halve. XLA reads them when it starts.
_QUICK_COMPILE = "--xla_backend_optimization_level=1"
if version("jaxlib").startswith("0.10."):
    _QUICK_COMPILE += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK_COMPILE)
os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)
# Tracing makes many objects and little garbage.
gc.set_threshold(200_000, 20, 20)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jrk=jaxrisk)


def pytest_runtest_teardown(item, nextitem):
    """Compiled programs are shared within a folder of tests; kept longer they fill gigabytes."""
    if nextitem is not None and nextitem.path.parent != item.path.parent:
        jax.clear_caches()


@pytest.fixture(scope="session")
def market_data():
    """The folder of real market files, which are not part of the project."""
    folder = os.environ.get("JAXRISK_MARKET_DATA")
    if not folder:
        pytest.skip("JAXRISK_MARKET_DATA does not name a folder of real market files")
    return Path(folder)
