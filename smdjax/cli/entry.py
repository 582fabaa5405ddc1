"""Choosing the subcommand, and turning its failures into messages and exit codes.

A subcommand is the module of its name, with ``add_arguments(parser)`` and ``run(args) -> int``.
It imports JAX and pandas only inside `run`, so that ``--help`` answers at once.
"""

import argparse
import functools
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from types import ModuleType

from smdjax import __version__
from smdjax._core.runtime import collect_garbage_rarely, keep_compilations
from smdjax._core.workarounds.flags import allow_loop_kernels

COMMANDS = {
    "solve": "find a policy for an MDP, or the strategies of a game",
    "evaluate": "score a saved policy",
    "regress": "fit a table so that the largest error is least",
    "sweep": "run every combination in a config, and write a report",
    "report": "write the report of a sweep's folder",
    "example": "write out an example config",
}
# Exit codes. The last two are those that a shell gives for SIGINT and SIGPIPE.
BAD_INPUT = 2
INTERRUPTED = 130
BROKEN_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    try:
        _write_any_name()
        args = _parse(sys.argv[1:] if argv is None else list(argv))
        if argv is None:  # The process is the command's own.
            collect_garbage_rarely()
            keep_compilations()
        _set_up_jax()
        with warnings.catch_warnings():
            warnings.showwarning = functools.partial(_show_warning, set())
            # The commands say this themselves, with the state's id in place of its number.
            if args.command in ("solve", "evaluate"):
                warnings.filterwarnings("ignore", "the optimal total is unbounded")
            code = _module(args.command).run(args)
        sys.stdout.flush()
        return code
    except BrokenPipeError:
        # The reader, such as `head`, has left. Python would fail again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except KeyboardInterrupt:
        print("\nsmdjax: interrupted", file=sys.stderr)
        return INTERRUPTED
    except (ValueError, OSError, ModuleNotFoundError, MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not _is_out_of_memory(error):
            raise
        print(f"smdjax: error: {_explain(error)}", file=sys.stderr)
        return BAD_INPUT


def _module(command: str) -> ModuleType:
    return importlib.import_module(f"smdjax.cli.{command}")


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="smdjax",
        description="Solve Markov decision processes from samples, by stochastic mirror descent.",
        epilog="Try: smdjax solve garnet:states=64,actions=4 --discount 0.9",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"smdjax {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        # An abbreviation that works today would break when a later flag shares its start.
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            allow_abbrev=False,
        )
        if argv[:1] == [name]:
            _module(name).add_arguments(command)
    return parser.parse_args(argv or ["--help"])


def _set_up_jax() -> None:
    allow_loop_kernels()
    os.environ["JAX_ENABLE_X64"] = "1"  # Worker processes inherit it.
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)


def _write_any_name() -> None:
    """Escape the letters that the terminal's encoding lacks, and do not fail on them."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def _show_warning(shown: set[str], message: Warning | str, *_: object, **__: object) -> None:
    if str(message) not in shown:
        shown.add(str(message))
        print(f"warning: {message}", file=sys.stderr)


def _is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)  # XLA's word


def _explain(error: BaseException) -> str:
    if _is_out_of_memory(error):
        return f"there is not enough memory for this problem. {error}".strip()
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return str(error)
