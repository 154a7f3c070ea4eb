"""The processes of a `jax.distributed` job, which work apart and then swap bytes."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


class SweepError(RuntimeError):
    """A sweep cannot go on: its folder holds other work, or another process has failed."""


class Team:
    """Every process of the job, which may be this one alone. Process 0 leads."""

    def __init__(self) -> None:
        self.size, self.rank = jax.process_count(), jax.process_index()
        self.leads = self.rank == 0
        # Connecting has a short deadline, so it is done before any process is busy.
        self.gather(bytes)

    def gather(self, task: Callable[[], bytes | None]) -> list[bytes]:
        """Run a task in each process and give all of them every result.

        If it raises in one process it raises in all, so that none is left waiting.
        """
        if self.size == 1:
            return [task() or b""]
        try:
            message = b"+" + (task() or b"")
        except Exception as error:
            self._swap(f"-{type(error).__name__}: {error}".encode(errors="replace"))
            raise
        messages = self._swap(message)
        for rank, message in enumerate(messages):
            if message.startswith(b"-"):
                raise SweepError(f"process {rank} stopped the sweep with {message[1:].decode()}")
        return [message[1:] for message in messages]

    def lead(self, task: Callable[[], bytes | None]) -> bytes:
        """Run a task in the leader alone, and give every process its result."""
        return self.gather(task if self.leads else bytes)[0]

    def _swap(self, message: bytes) -> list[bytes]:
        try:
            lengths = _all_gather(np.array([len(message)], np.uint32))[:, 0]
            # Powers of two keep the number of compiled shapes small.
            padded = message.ljust(1 << int(lengths.max()).bit_length(), b"\0")
            rows = _all_gather(np.frombuffer(padded, np.uint8))
        except (RuntimeError, ValueError) as error:
            raise SweepError(
                "contact with another process was lost; start the job again, and a sweep that has "
                "a `folder` will resume from its finished chunks"
            ) from error
        return [row[:length].tobytes() for row, length in zip(rows, lengths, strict=True)]


def _all_gather(row: np.ndarray) -> np.ndarray:
    """One row from each process. Unlike JAX's own, it allows unequal numbers of devices."""
    firsts = [jax.local_devices(rank)[0] for rank in range(jax.process_count())]
    mesh = Mesh(np.array(firsts), ("processes",))
    spread = jax.make_array_from_single_device_arrays(
        (len(firsts), row.size),
        NamedSharding(mesh, PartitionSpec("processes")),
        [jax.device_put(row[None], jax.local_devices()[0])],
    )
    return np.asarray(_replicator(mesh)(spread).addressable_data(0))


@functools.cache
def _replicator(mesh: Mesh) -> Callable[[jax.Array], jax.Array]:
    return jax.jit(lambda x: x, out_shardings=NamedSharding(mesh, PartitionSpec()))
