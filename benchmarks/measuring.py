"""Timing, memory and the row type of the speed table."""

import dataclasses
import json
import resource
import subprocess
import sys
import time
import tracemalloc

import jax
import numpy as np


@dataclasses.dataclass
class Side:
    """One side of a comparison. Figures that do not apply are None."""

    name: str
    seconds: float
    error: float | None = None
    megabytes: float | None = None
    compile_seconds: float | None = None


@dataclasses.dataclass
class Row:
    """`target` is the least speed-up wanted or, if `at_most`, the most time as a multiple."""

    work: str
    ours: Side
    peer: Side
    target: float | None = None
    at_most: bool = False


def best_times(functions, repeats):
    """The least wall time of each, taking turns so that all meet the same machine."""
    times = np.empty((repeats, len(functions)))
    for row in times:
        for column, function in enumerate(functions):
            start = time.perf_counter()
            jax.block_until_ready(function())
            row[column] = time.perf_counter() - start
    return times.min(axis=0)


def compiled_side(function, arguments, error, repeats, name="jaxrisk"):
    """Memory is what XLA reserves for the arguments, the results and all temporaries."""
    start = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    compile_seconds = time.perf_counter() - start
    arguments, memory = jax.device_put(arguments), program.memory_analysis()
    size = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    (seconds,) = best_times([lambda: program(*arguments)], repeats)
    return Side(name, seconds, error(program(*arguments)), size / 1e6, compile_seconds)


def python_side(name, function, error, repeats):
    """Memory is the peak of what Python and NumPy allocate."""
    tracemalloc.start()
    result = function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return Side(name, best_times([function], repeats)[0], error(result), peak / 1e6)


def relative_error(reference, unit=0.0):
    """result -> its largest error, relative to the reference or to `unit` if that is larger."""
    scale = np.maximum(np.abs(reference), unit)
    return lambda result: float(np.max(np.abs(np.asarray(result) - reference) / scale))


def print_table(rows):
    """As Markdown; where a cell holds two figures, the peer's is the second."""

    def duration(seconds):
        factor, unit = (1, "s") if seconds >= 1 else (1e3, "ms")
        return f"{factor * seconds:.3g} {unit}"

    def pair(row, field, pattern):
        values = (getattr(side, field) for side in (row.ours, row.peer))
        return " / ".join("-" if value is None else format(value, pattern) for value in values)

    print("| Work | Against | Time | Ratio | Target | Error | Compile, s | Memory, MB |")
    print("|---" * 8 + "|")
    for row in rows:
        speed_up = row.peer.seconds / row.ours.seconds
        ratio = 1 / speed_up if row.at_most else speed_up
        target = "-"
        if row.target is not None:
            met = ratio <= row.target if row.at_most else ratio >= row.target
            target = f"{row.target:,g}x, {'met' if met else 'missed'}"
        cells = (
            row.work,
            row.peer.name,
            f"{duration(row.ours.seconds)} / {duration(row.peer.seconds)}",
            f"{ratio:,.{0 if ratio > 20 else 1}f}x {'the time' if row.at_most else 'as fast'}",
            target,
            pair(row, "error", ".0e"),
            "-" if row.ours.compile_seconds is None else f"{row.ours.compile_seconds:.1f}",
            pair(row, "megabytes", ".1f"),
        )
        print("| " + " | ".join(cells) + " |", flush=True)


def peak_bytes():
    """The most memory that this process has held."""
    scale = 1 if sys.platform == "darwin" else 1024
    return scale * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def show(rows):
    """Print dictionaries with the same keys as a Markdown table."""
    for number, row in enumerate(rows):
        if number == 0:
            print("| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
        cells = (f"{x:.3g}" if isinstance(x, float) else str(x) for x in row.values())
        print("| " + " | ".join(cells) + " |", flush=True)
    print()


def measured_apart(script, size):
    """The JSON that `script --only SIZE` prints, from a process whose peak memory is its own."""
    command = [sys.executable, script, "--only", str(size)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
