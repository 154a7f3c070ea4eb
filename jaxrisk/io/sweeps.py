"""`sweep`: scenarios in, a labelled table out, with a progress bar between."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..numerics.failure import ParameterError
from ..sweeping.job import Job
from ..sweeping.outputs import STATUS_NAMES, element_labels
from ..sweeping.scenarios import Scenarios
from ..sweeping.team import Team
from .sweep_folder import Folder

if TYPE_CHECKING:
    import jax
    import pandas as pd

Report = Callable[[int, int], Any]


def sweep(
    function: Callable[..., Any],
    scenarios: pd.DataFrame | Mapping[str, Any] | None = None,
    *,
    grid: Mapping[str, Any] | None = None,
    gradient: bool | str | Sequence[str] = False,
    folder: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | Report | None = None,
) -> pd.DataFrame:
    """`function(**scenario)` for every scenario, in chunks, on every device and process.

    A scenario that fails is NaN in its own row, and its `status` says so. Under `jax.distributed`
    every process makes the same call and gets the whole table.

    Args:
        function: Takes one scenario as keywords and works under `jax.jit`. It returns numbers,
            arrays or `Evaluation`s, alone or in a dict, tuple or dataclass.
        scenarios: A table with a row for each scenario: a DataFrame or a dict of columns. Values
            are numbers, arrays, laws, distortions or anything hashable.
        grid: The values of each argument, swept in every combination, and for every row of
            `scenarios` if both are given. The last varies fastest.
        gradient: The arguments to differentiate in, or True for all that hold floats.
        folder: Where to keep finished chunks. The same work resumes from them.
        chunk_size: The scenarios that a process computes at once. The default is 4096 for each
            device, or fewer if the function makes large arrays.
        devices: The devices to use; all of them by default.
        progress: Whether to draw a bar, by default only in a terminal or notebook; or a function
            to call with the scenarios finished and their total.

    Returns:
        A row for each scenario, with the table's index: its arguments, its results, derivatives
        labelled `d(result)/d(argument)`, and `status`. `attrs["resumed"]` counts the rows that
        came from the folder.

    Raises:
        ParameterError: The scenarios, the options or the function cannot be used.
        SweepError: The folder holds different work, or another process failed.

    Examples:
        >>> def shortfall(tail):
        ...     return jrk.risk(jnp.array([-4.0, -2.0, 1.0, 3.0]), jrk.ExpectedShortfall(tail=tail))
        >>> jrk.sweep(shortfall, grid={"tail": [0.25, 0.5, 2.0]})
           tail  value  status
        0  0.25    4.0      OK
        1  0.50    3.0      OK
        2  2.00    NaN  FAILED
    """
    team, job = Team(), None

    def prepare() -> None:
        nonlocal job
        if not (progress is None or isinstance(progress, bool) or callable(progress)):
            raise ParameterError(f"progress must be a bool or a function, got {progress!r:.60}")
        table, axes = _columns("scenarios", scenarios), _columns("grid", grid)
        job = Job(function, Scenarios(table, axes, gradient), chunk_size, devices)

    team.gather(prepare)
    assert job is not None
    with _reporter(progress, team.leads) as report:
        resumed = job.run(team, None if folder is None else Folder(folder), report)
    table = _table(job, _index(scenarios))
    table.attrs["resumed"] = resumed
    return table


def _columns(name: str, given: Any) -> dict[str, Any]:
    import pandas as pd

    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.DataFrame):
        raise ParameterError(
            f"{name} must be a dict of columns or a DataFrame, got {type(given).__name__}; "
            "`pandas.DataFrame` makes one from records or from an array"
        )
    if isinstance(given, pd.DataFrame) and not given.columns.is_unique:
        raise ParameterError(f"{name} has columns of the same name: {list(given.columns)}")
    if name == "scenarios":
        indexes = [x.index for _, x in given.items() if isinstance(x, pd.Series)]
        if not all(index.equals(indexes[0]) for index in indexes):
            raise ParameterError("the Series have different indexes; align them in a DataFrame")
    return dict(given.items())  # type: ignore[arg-type]


def _index(scenarios: Any) -> pd.Index | None:
    import pandas as pd

    columns = () if scenarios is None else scenarios.items()
    return next((x.index for _, x in columns if isinstance(x, pd.Series)), None)


def _table(job: Job, index: pd.Index | None) -> pd.DataFrame:
    import pandas as pd

    scenarios, rows = job.scenarios, np.arange(len(job.scenarios))
    columns: dict[str, Any] = {}
    for name, column in scenarios.columns.items():
        values = column.values[scenarios.positions(column.axis, rows)]
        labels = element_labels(name, values.shape[1:])
        columns.update(zip(labels, values.reshape(len(rows), -1).T, strict=True))
    for field, values in zip(job.fields, job.results, strict=True):
        for label, x in zip(field.labels, values.reshape(len(rows), -1).T, strict=True):
            columns[label] = x
            if field.is_status:
                codes = np.searchsorted(list(STATUS_NAMES), x)
                columns[label] = pd.Categorical.from_codes(codes, pd.Index(STATUS_NAMES.values()))
    if index is not None and len(index) < len(rows):
        index = index[scenarios.positions(0, rows)]
    return pd.DataFrame(columns, index=index, copy=False)


@contextlib.contextmanager
def _reporter(progress: bool | Report | None, leads: bool) -> Iterator[Report]:
    if callable(progress):
        yield progress
        return
    from rich import progress as bars
    from rich.console import Console

    console = Console(stderr=True)
    is_watched = console.is_terminal or console.is_jupyter
    if not leads or not (is_watched if progress is None else progress):
        yield lambda finished, total: None
        return
    columns = (bars.BarColumn(), bars.MofNCompleteColumn(), "scenarios", bars.TimeRemainingColumn())
    with bars.Progress(*columns, console=console, redirect_stdout=False) as bar:

        def report(finished: int, total: int) -> None:
            # Rows that were resumed must not count towards the speed.
            if not bar.task_ids:
                bar.add_task("sweep", total=total, completed=finished)
            bar.update(bar.task_ids[0], completed=finished)

        yield report
