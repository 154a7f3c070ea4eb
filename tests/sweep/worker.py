"""What test_scale.py runs in processes of their own: `worker.py TASK FOLDER [NUMBER ...]`."""

import os
import signal
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

import jaxrisk as jrk
from jaxrisk.sweeping import program

# The namespace is private, so the port is free.
COORDINATOR = "127.0.0.1:29500"
CHEAP = {"scenarios": {"stress": np.r_[np.linspace(0, 2, 22), -1]}, "gradient": True}
HESTON = {
    "scenarios": {"spot": np.arange(1.0, 12), "sigma": np.where(np.arange(11) == 1, -1, 0.39)},
    "chunk_size": 8,
}


def cheap(stress):
    psi = jrk.MinMaxVar(stress)
    return jnp.where(stress < 0, jnp.nan, psi(0.3))


def heston(spot, sigma):
    law = jrk.Heston(0.0348, 1.15, 0.0348, sigma, -0.5).asset_price(spot, 1.0, 0.04)
    return jrk.evaluate(law, jrk.MinMaxVar(1.0))


@custom_vmap
def rows_at_once(x):
    """The number of rows that the device computing this one was given."""
    return jnp.ones_like(x)


@rows_at_once.def_vmap
def _(size, batched, x):
    return jnp.full_like(x, size), True


def outside_shard_map(x):
    """Like Optimistix's minimisers, it fails where the mesh is manual."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        raise ValueError("structures do not match")
    return 2 * x


def die_after(rows):
    return lambda finished, _: finished >= rows and os.kill(os.getpid(), signal.SIGKILL)


def three_devices(folder):
    jax.config.update("jax_num_cpu_devices", 3)
    jrk.sweep(heston, **HESTON, folder=folder / "heston").to_pickle(folder / "heston.pkl")
    (compiled,) = program._compiled.values()
    (folder / "heston.hlo").write_text(compiled.as_text())
    x = {"x": np.arange(14.0)}
    tables = {
        "cheap": jrk.sweep(cheap, **CHEAP, chunk_size=10),
        "three": jrk.sweep(lambda x: rows_at_once(x), x, chunk_size=12),
        "two": jrk.sweep(lambda x: rows_at_once(x), x, chunk_size=12, devices=jax.devices()[1:]),
        "outside": jrk.sweep(outside_shard_map, x),
    }
    for name, table in tables.items():
        table.to_pickle(folder / f"{name}.pkl")
    jrk.sweep(cheap, **CHEAP, chunk_size=10, folder=folder / "killed", progress=die_after(10))


def member(folder, rank, victim):
    jax.config.update("jax_num_cpu_devices", 1 + rank)
    jax.distributed.initialize(
        coordinator_address=COORDINATOR,
        coordinator_bind_address=COORDINATOR,
        num_processes=2,
        process_id=rank,
        local_device_ids=list(range(1 + rank)),
        cluster_detection_method="deactivate",
        initialization_timeout=90,
        heartbeat_timeout_seconds=10,
        shutdown_timeout_seconds=3,
    )
    # Each has a path of its own, as on machines that share no disk.
    mine = folder / f"folder{rank}"
    if victim == 1:
        agreement(folder, rank)
    progress = die_after(8) if rank == victim else None
    jrk.sweep(cheap, **CHEAP, chunk_size=4, folder=mine, progress=progress)


def agreement(folder, rank):
    def who(x):
        ranks = jax.pure_callback(
            lambda x: x * 0 + jax.process_index(), x, x, vmap_method="expand_dims"
        )
        return {"rank": ranks}

    saved = {"folder": folder / f"saved{rank}", "chunk_size": 5}
    tables = {
        "cheap": jrk.sweep(cheap, **CHEAP, **saved),
        "again": jrk.sweep(cheap, **CHEAP, **saved),
        "who": jrk.sweep(who, {"x": np.ones(7)}),
    }
    for name, table in tables.items():
        table.to_pickle(folder / f"{name}{rank}.pkl")
    for options in (saved, {"gradient": rank == 0}, {"chunk_size": 1 - rank}):
        try:
            jrk.sweep(cheap, {"stress": [1.0]}, **options)
        except (jrk.SweepError, jrk.ParameterError) as error:
            print("refused:", error, flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    task = {"three_devices": three_devices, "member": member}[sys.argv[1]]
    task(Path(sys.argv[2]), *map(int, sys.argv[3:]))
