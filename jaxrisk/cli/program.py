"""Parse the arguments, run a command, and deliver its report or one line on why there is none."""

import gc
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

import jax

from .. import __version__
from ..io import ReadError
from ..numerics import AccuracyError, ParameterError
from . import calibrate, portfolio, price, risk
from .arguments import Parser, UsageError, add_output_options
from .process import CompilationCache, prepare_process
from .report import check_targets, deliver
from .screen import Screen
from .wording import with_flags

FAILED, MISUSED, NOT_CONVERGED, INTERRUPTED, PIPE_CLOSED = 1, 2, 3, 130, 141

_COMMANDS = {"calibrate": calibrate, "price": price, "risk": risk, "portfolio": portfolio}
_EXAMPLE = """\
example, on a synthetic chain:
  jaxrisk calibrate --save fit.json
  jaxrisk price fit.json --days 45 --strike 3800 4000 4200

`jaxrisk COMMAND --help` lists a command's options."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `jaxrisk` command in float64, and return its exit status.

    Args:
        argv: The arguments. Without them it reads `sys.argv` and takes the process for its own:
            it also sets compiler flags, turns on the compilation cache and lets Ctrl-C end it.
    """
    screen = Screen()
    try:
        status = _run(argv, screen)
        sys.stdout.flush()
        return status
    except UsageError as error:
        screen.error(error)
        return MISUSED
    except (ReadError, ParameterError, AccuracyError) as error:
        screen.error(error)
    except BrokenPipeError:
        _abandon_output()
        return PIPE_CLOSED
    except OSError as error:
        if error.filename is None:
            _abandon_output()
        screen.error(f"{error.filename or 'cannot write the output'}: {error.strerror or error}")
    except MemoryError:
        screen.error("out of memory; try fewer assets or expiries")
    except KeyboardInterrupt:
        screen.error("interrupted")
        return INTERRUPTED
    finally:
        if argv is None:
            gc.freeze()  # or Python would search all that tracing made as it exits
    return FAILED


def build_parser() -> Parser:
    """The parser of every command."""
    parser = Parser(
        prog="jaxrisk",
        description="Risk measures, conic bid and ask prices, and their calibration.",
        epilog=_EXAMPLE,
    )
    parser.add_argument("--version", action="version", version=f"jaxrisk {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, module in _COMMANDS.items():
        summary = module.SUMMARY
        command = commands.add_parser(name, help=summary, description=summary, epilog=module.HELP)
        module.add_arguments(command)
        add_output_options(command, module.PLOT, module.CSV)
        command.set_defaults(run=module.run, flags=command.flags)
    return parser


def _run(argv: Sequence[str] | None, screen: Screen) -> int:
    parser = build_parser()
    try:
        options = parser.parse_args(argv)
    except SystemExit:  # after --help or --version
        return 0
    if "run" not in options:
        parser.print_help()
        return MISUSED
    cache = prepare_process(use_cache=not options.no_cache) if argv is None else None
    jax.config.update("jax_enable_x64", True)
    screen.quiet, screen.reword = options.quiet, lambda text: with_flags(text, options.flags)
    with warnings.catch_warnings():
        _show_warnings(screen, cache)
        return _run_command(options, screen)


def _run_command(options: Namespace, screen: Screen) -> int:
    try:
        check_targets(options)
        report = options.run(options, screen)
        deliver(report, options, screen)
    finally:
        screen.end_progress()
    return 0 if report.converged else NOT_CONVERGED


def _show_warnings(screen: Screen, cache: CompilationCache | None) -> None:
    def show(message: Warning | str, *_: object, **__: object) -> None:
        if cache is None or not cache.absorbs(str(message)):
            screen.warn(message)

    warnings.simplefilter("always", UserWarning)
    warnings.showwarning = show


def _abandon_output() -> None:
    """Python flushes standard output as it exits, and would report the same failure again."""
    try:
        sys.stdout.flush()
    except OSError:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
