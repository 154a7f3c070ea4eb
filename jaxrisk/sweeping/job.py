"""A whole sweep: what is to be computed, which rows are done, and the loop over the rest."""

import hashlib
import io
import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from ..numerics.failure import ParameterError
from .outputs import Field, check_distinct, element_labels
from .program import Program
from .scenarios import Scenarios
from .team import SweepError, Team

_ASPECTS = {
    "precision": "the precision (jax_enable_x64)",
    "gradient": "the `gradient` option",
    "scenarios": "the scenarios or their dtype",
    "function": "the function or a constant that it uses",
}


class Store(Protocol):
    """Where finished chunks are kept. Only the leading process uses it."""

    def open(self, job: "Job") -> Iterator[bytes]:
        """The chunks that are already there."""
        ...

    def save(self, first_row: int, chunk: bytes) -> None:
        """Keep one more."""
        ...


class Job:
    """A function and its scenarios.

    Attributes:
        fields: What each scenario yields.
        identity: Everything that decides the results. Chunks, devices and processes do not.
        results: Each field for every row, filled in as `done` is.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        scenarios: Scenarios,
        chunk_size: int | None,
        devices: Sequence[Any] | None,
    ) -> None:
        is_count = isinstance(chunk_size, int | np.integer) and not isinstance(chunk_size, bool)
        if chunk_size is not None and not (is_count and chunk_size > 0):
            raise ParameterError(f"chunk_size must be a positive whole number, got {chunk_size!r}")
        self.scenarios, self._devices = scenarios, _local(devices)
        self._programs = [Program(function, scenarios, rows) for rows in scenarios.groups()]
        self.fields = _common_fields(self._programs)
        inputs = [element_labels(k, x.values.shape[1:]) for k, x in scenarios.columns.items()]
        outputs = [field.labels for field in self.fields]
        check_distinct([label for labels in inputs + outputs for label in labels])

        fitting = min(program.rows_per_device for program in self._programs) * len(self._devices)
        share = -(-len(scenarios) // jax.process_count())
        self._chunk_size = int(
            chunk_size or (min(fitting, share) if jax.process_count() > 1 else fitting)
        )
        digests = [program.fingerprint.digest for program in self._programs]
        self.identity = {
            "precision": jnp.result_type(float).name,
            "gradient": list(scenarios.gradient),
            "scenarios": scenarios.digest(),
            "function": _hash([digests, [field.name for field in self.fields]]),
        }
        self.results = [np.empty((len(scenarios), *f.shape), f.dtype) for f in self.fields]
        self.done = np.zeros(len(scenarios), bool)

    def difference(self, identity: dict[str, Any]) -> str | None:
        """The first way in which other work differs from this, in words."""
        return next((v for k, v in _ASPECTS.items() if identity.get(k) != self.identity[k]), None)

    def run(self, team: Team, store: Store | None, report: Callable[[int, int], Any]) -> int:
        """Fill in every row, in every process. It returns the number found in the store.

        In each round every process computes one chunk on its own devices, and they swap results.
        """
        chunk_size = self._agree(team)
        saved = store.open(self) if store and team.leads else iter(())
        while chunk := team.lead(lambda: next(saved, None)):
            self._accept(chunk)
        resumed = finished = int(self.done.sum())
        pending = [
            (program, rows[start : start + chunk_size])
            for program in self._programs
            for rows in [program.rows[~self.done[program.rows]]]
            for start in range(0, len(rows), chunk_size)
        ]

        def compute() -> bytes | None:
            if team.rank >= len(batch):
                return None
            program, rows = batch[team.rank]
            return self._encode(rows, program.run(rows, chunk_size, self._devices))

        def record() -> None:
            if store and team.leads:
                for (_, rows), chunk in zip(batch, chunks, strict=True):
                    store.save(int(rows[0]), chunk)
            report(finished, len(self.done))

        batch: list[tuple[Program, np.ndarray]] = []
        chunks: list[bytes] = []
        team.gather(record)
        for start in range(0, len(pending), team.size):
            batch = pending[start : start + team.size]
            chunks = team.gather(compute)[: len(batch)]
            finished += sum(map(self._accept, chunks))
            team.gather(record)
        return resumed

    def decode(self, chunk: bytes) -> tuple[np.ndarray, list[np.ndarray]]:
        """The rows of a chunk and their results. `SweepError` if it is of other work."""
        with np.load(io.BytesIO(chunk), allow_pickle=False) as file:
            if file["work"].item() != _hash(self.identity):
                raise SweepError("it belongs to different work")
            rows, results = file["row"], [file[f"out.{field.name}"] for field in self.fields]
        shapes = [(rows.size, *field.shape) for field in self.fields]
        inside = rows.dtype.kind == "i" and np.all((rows >= 0) & (rows < len(self.done)))
        if rows.ndim != 1 or not inside or [x.shape for x in results] != shapes:
            raise ValueError("its arrays do not fit the sweep")
        return rows, results

    def _encode(self, rows: np.ndarray, results: list[np.ndarray]) -> bytes:
        named: Any = {f"out.{f.name}": x for f, x in zip(self.fields, results, strict=True)}
        buffer = io.BytesIO()
        np.savez(buffer, work=_hash(self.identity), row=rows, **named)
        return buffer.getvalue()

    def _accept(self, chunk: bytes) -> int:
        rows, results = self.decode(chunk)
        for whole, part in zip(self.results, results, strict=True):
            whole[rows] = part
        self.done[rows] = True
        return len(rows)

    def _agree(self, team: Team) -> int:
        """Check that every process has the same work, and settle on the least chunk size."""
        mine = json.dumps([self.identity, self._chunk_size]).encode()
        offers = [json.loads(offer) for offer in team.gather(lambda: mine)]
        for rank, (identity, _) in enumerate(offers):
            if difference := self.difference(identity):
                raise SweepError(
                    f"processes {team.rank} and {rank} differ in {difference}; every process "
                    "must make the same call, with all of the scenarios"
                )
        return min(size for _, size in offers)


def _hash(description: Any) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()


def _local(devices: Sequence[Any] | None) -> list[Any]:
    if devices is None:
        return jax.local_devices()
    if not isinstance(devices, Sequence) or not all(isinstance(x, jax.Device) for x in devices):
        raise ParameterError(f"devices must be a list such as `jax.devices()`, got {devices!r:.60}")
    local = [x for x in dict.fromkeys(devices) if x.process_index == jax.process_index()]
    if not local:
        raise ParameterError("devices must hold at least one device of each process")
    return local


def _common_fields(programs: list[Program]) -> list[Field]:
    """The fields that all groups share, each in a type that holds every group's."""
    first = programs[0]
    expected = [(field.name, field.shape) for field in first.fields]
    for program in programs:
        found = [(field.name, field.shape) for field in program.fields]
        if found != expected:
            raise ParameterError(
                "the function must return the same names and shapes for every scenario, but row "
                f"{first.rows[0]} gives {dict(expected)} and row {program.rows[0]} {dict(found)}"
            )
    return [
        alike[0]._replace(dtype=np.result_type(*{field.dtype for field in alike}))
        for alike in zip(*(program.fields for program in programs), strict=True)
    ]
