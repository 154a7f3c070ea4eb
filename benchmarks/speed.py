"""The speed table: every row from one run, at default settings.

    pip install ".[bench]" && python benchmarks/speed.py [CHAIN]

CHAIN is the Cboe SPX file of 2011-01-24, by default under JAXRISK_MARKET_DATA. Without it the
calibration rows use the synthetic chain. Run it on an idle machine.
"""

import sys

import calibration
import fourier
import jax
import samples
from measuring import Row, Side, print_table


def calibration_rows(path):
    f = calibration.measure(path)
    (ours, theirs), (our_error, their_error) = f["compiled"], f["price error"]
    yield Row(
        f"Calibration to {f['quotes']} quotes, compiled",
        Side("jaxrisk", ours, our_error, compile_seconds=f["compile"]),
        Side(f"SciPy over a NumPy FFT of {f['points']} points", theirs, their_error),
        5,
    )
    script = Side("that script as a process", f["script"][0], megabytes=f["script"][1])
    for label, key, target in ("from cold", "cold", 5), ("run again", "again", None):
        command = Side("jaxrisk", f[key][0], megabytes=f[key][1])
        yield Row(f"The same as a whole command, {label}", command, script, target, at_most=True)


def main():
    jax.config.update("jax_enable_x64", True)
    # A child process inherits its parent's peak memory, so those rows are measured first.
    last = list(calibration_rows(calibration.chain_path(*sys.argv[1:])))
    print_table([*fourier.rows(), *samples.rows(), *last])


if __name__ == "__main__":
    main()
