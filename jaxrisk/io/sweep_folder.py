"""The folder in which a sweep keeps its finished chunks. docs/sweeps.md gives the format."""

import json
import os
import warnings
import zipfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

from ..sweeping.job import Job
from ..sweeping.outputs import STATUS_NAMES
from ..sweeping.team import SweepError
from .atomic import DRAFTS, write_atomically
from .safe_text import printable

FORMAT, VERSION = "jaxrisk-sweep", 1
_MANIFEST, _CHUNKS = "sweep.json", "chunk-*.npz"
_REMEDY = "give another folder, or delete this one to start again"
_DAMAGE = (zipfile.BadZipFile, ValueError, KeyError, EOFError, TypeError, NotImplementedError)


class Folder:
    """A manifest that names the work, and a file for each finished chunk."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()

    def open(self, job: Job) -> Iterator[bytes]:
        """Claim the folder for a job, or check that it is that job's, and yield its chunks."""
        if self.path.exists() and not self.path.is_dir():
            raise SweepError(f"{self.path} is a file; give a folder")
        self.path.mkdir(parents=True, exist_ok=True)
        files = sorted(self.path.glob(_CHUNKS))
        if (self.path / _MANIFEST).exists():
            self._check_manifest(job)
        elif files:
            raise SweepError(f"{self.path} has chunks but no {_MANIFEST}; {_REMEDY}")
        else:
            write_atomically(self.path / _MANIFEST, json.dumps(_manifest(job), indent=2).encode())
        for draft in self.path.glob(DRAFTS):
            draft.unlink(missing_ok=True)
        for file in files:
            chunk = file.read_bytes()
            try:
                job.decode(chunk)
            except SweepError as error:
                raise SweepError(f"{file} cannot be used: {error}; remove it") from None
            except _DAMAGE:
                warnings.warn(f"{file} is damaged, so its rows are computed again", stacklevel=2)
                file.replace(file.with_suffix(".damaged"))
            else:
                yield chunk

    def save(self, first_row: int, chunk: bytes) -> None:
        """Keep a chunk. No two share a row, so the first row makes a name."""
        write_atomically(self.path / f"chunk-{first_row:012d}.npz", chunk)

    def _check_manifest(self, job: Job) -> None:
        file = self.path / _MANIFEST
        try:
            manifest = json.loads(file.read_bytes())
        except ValueError:
            manifest = None
        if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
            raise SweepError(f"{file} is not the manifest of a sweep; {_REMEDY}")
        if manifest.get("version") != VERSION:
            raise SweepError(
                f"{self.path} is in format version {printable(manifest.get('version'), width=20)}, "
                f"and this jaxrisk reads version {VERSION}; upgrade it, or {_REMEDY}"
            )
        work, writers = manifest.get("work"), manifest.get("written_by")
        if not isinstance(work, dict):
            raise SweepError(f"{file} does not say what work it holds; {_REMEDY}")
        if difference := job.difference(work):
            note = ""
            if writers != _versions():
                note = f" (other versions wrote it, which can change a function: {writers!a:.80})"
            raise SweepError(
                f"{self.path} holds different work: it differs in {difference}{note}; {_REMEDY}"
            )


def _manifest(job: Job) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": VERSION,
        "written_by": _versions(),
        "work": job.identity,
        "shape": job.scenarios.shape,
        "arguments": {name: column.axis for name, column in job.scenarios.columns.items()},
        "outputs": {f.name: {"shape": f.shape, "dtype": f.dtype.name} for f in job.fields},
        "statuses": STATUS_NAMES,
    }


def _versions() -> dict[str, str | None]:
    def version(package: str) -> str | None:
        try:
            return metadata.version(package)
        except metadata.PackageNotFoundError:
            return None

    return {package: version(package) for package in ("jaxrisk", "jax")}
