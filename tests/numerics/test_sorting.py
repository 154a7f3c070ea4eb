import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import isotonic_regression

from jaxrisk.numerics.isotonic import isotonic_blocks
from jaxrisk.numerics.sorting import HOST_SIZE, argsort, deal_by_rank

SIZE = HOST_SIZE + 905
rng = np.random.default_rng(0)
SAMPLES = {
    "distinct": rng.normal(size=SIZE),
    "tied": rng.integers(-20, 20, SIZE) * 1.0,
    "differing in the last bits": 1 + rng.integers(0, 9000, SIZE) * 2.0**-52,
    "zeros and infinities": rng.choice([0.0, -0.0, np.inf, -np.inf, 1.0, -1e-300], SIZE),
    "periodic": np.where(np.arange(SIZE) % 61, rng.normal(size=SIZE), -9 - rng.random(SIZE)),
}
RANKS = np.arange(SIZE)
WEIGHTS = [rng.random(SIZE) * keep for keep in (RANKS >= 0, RANKS < 700, RANKS > SIZE - 300)]
deal = jax.jit(deal_by_rank)


def dealt(x, weights):
    _, group, counts = np.unique(x, return_inverse=True, return_counts=True)
    return (np.add.reduceat(weights, np.cumsum(counts) - counts) / counts)[group]


@pytest.mark.parametrize("name", SAMPLES)
def test_the_host_agrees_with_numpy(name):
    x = SAMPLES[name]
    assert_array_equal(x[jax.jit(argsort)(x)], np.sort(x))
    for weights in WEIGHTS:
        assert_allclose(deal(x, weights), dealt(x, weights), rtol=1e-13)


@pytest.mark.parametrize("columns", [1000, SIZE])
def test_rows_under_vmap_stay_apart(columns):
    rows, weights = np.stack(list(SAMPLES.values()))[:, :columns], WEIGHTS[1][:columns]
    found = jax.jit(jax.vmap(deal_by_rank, (0, None)))(rows, weights)
    assert_allclose(found, [dealt(row, weights) for row in rows], rtol=1e-13)
    order = jax.jit(jax.vmap(argsort))(rows)
    assert_array_equal(np.take_along_axis(rows, order, 1), np.sort(rows))


def test_float32_and_nan():
    x = SAMPLES["distinct"].astype("float32").round(2)
    assert_allclose(deal(x, WEIGHTS[0]), dealt(x, WEIGHTS[0]), rtol=1e-13)
    assert deal(np.full(SIZE, np.nan), WEIGHTS[1]).shape == (SIZE,)


ON_ONE_THREAD = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np
from jaxrisk.numerics.sorting import argsort

x = np.random.default_rng(0).normal(size=(2, 100_000)).astype("float32")
sort = jax.vmap(lambda x: x[argsort(x)])
mesh, rows = jax.sharding.Mesh(np.array(jax.devices()), "rows"), jax.P("rows")
for function in (sort, jax.shard_map(sort, mesh=mesh, in_specs=rows, out_specs=rows)):
    function = jax.jit(function)
    results = [function(x) for _ in range(20)]
    assert (np.asarray(results[-1]) == np.sort(x)).all()
for _ in range(50):
    function(x)  # still queued at exit
"""


def test_queued_callbacks_finish_on_one_core_on_a_mesh_and_at_exit():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    subprocess.run(
        [sys.executable, "-c", ON_ONE_THREAD], env=os.environ | flags, check=True, timeout=300
    )


def test_isotonic_blocks_match_scipy():
    y = np.arange(300) / 30 + rng.normal(size=300)
    block = np.asarray(jax.jit(isotonic_blocks)(y))
    means = np.bincount(block, y)[block] / np.bincount(block)[block]
    assert_allclose(means, isotonic_regression(y).x, rtol=1e-12)
