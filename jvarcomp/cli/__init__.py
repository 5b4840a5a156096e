"""The command line: arguments in, text or JSON out. Nothing heavy is imported before it is used."""

import argparse
import contextlib
import gc
import io
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn, TextIO

from jvarcomp import __version__
from jvarcomp.cli import cache
from jvarcomp.cli.commands import COMMANDS, COMMON

_FILE = (
    "a table (text, workbook, Parquet, SPSS, Stata or SAS), - for standard input, or an example: "
    "citrate, dental, penicillin, rootstock"
)
_CACHE = f"Compiled code is cached between runs. Set {cache.VARIABLE} to another folder, or to off."

_NOT_VERIFIED, _REFUSED, _OUR_FAULT, _INTERRUPTED, _PIPE_CLOSED = 1, 2, 70, 130, 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        message = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in message)
        self.exit(_REFUSED, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    examples = {name: f"  jvarcomp {name} {command.example}" for name, command in COMMANDS.items()}
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    top = _Parser(
        prog="jvarcomp",
        description="Exact likelihoods for Gaussian variance-component models.",
        epilog="\n".join(["examples:", *examples.values(), "", _CACHE]),
        **style,
    )
    top.add_argument("--version", action="version", version=f"jvarcomp {__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (summary, _, options, one_of) in COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=f"example:\n{examples[name]}",
            argument_default=argparse.SUPPRESS,
            **style,
        )
        command.add_argument("data", metavar="FILE", help=_FILE)
        for title, members in {"the design": options, **COMMON}.items():
            group = command.add_argument_group(title)
            has_choice = one_of and members is options
            choice = group.add_mutually_exclusive_group(required=True) if has_choice else group
            for flag, settings in members:
                (choice if flag in one_of else group).add_argument(flag, **settings)
    return top


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status.

    Without `arguments` this is the program itself, which may keep compiled code between runs.
    """
    try:
        options = vars(parser().parse_args(arguments))
        if arguments is not None:
            return _run(**options)
        # Importing and tracing make millions of objects, and hardly any of them become garbage.
        gc.set_threshold(500_000, 50, 100)
        with cache.compiled_code():
            return _run(**options)
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        _discard(sys.stdout)
        return _PIPE_CLOSED
    except Exception:
        if arguments is not None:
            raise
        # Python's own status for this is that of a failed verification.
        _say(traceback.format_exc().rstrip())
        return _OUR_FAULT


def _run(command: str, json: bool = False, plot: str | None = None, **options: Any) -> int:
    from jvarcomp import analyze
    from jvarcomp.analyze.reading import InputError
    from jvarcomp.analyze.report import files, plots
    from jvarcomp.analyze.report.render import printable

    try:
        if plot is not None:
            plots.check_target(plot, _inputs(options))
        if "output" in options:
            files.check_writable(options["output"], "output", _inputs(options))
        result = getattr(analyze, command)(**options)
        if plot is not None:
            with warnings.catch_warnings(record=True) as caught:
                warnings.filterwarnings("ignore", "Glyph .* missing")
                result.plot(plot)
            for warning in caught:
                _say(f"jvarcomp {command}: warning: {printable(warning.message)}")
        _print(result.to_json() if json else str(result))
    except BrokenPipeError:
        raise
    except (InputError, ImportError, MemoryError, OSError) as error:
        _say(f"jvarcomp {command}: error: {printable(error) or 'out of memory'}")
        return _REFUSED
    verification = getattr(result, "verification", None)
    return 0 if verification is None or verification.ok else _NOT_VERIFIED


def _inputs(options: dict[str, Any]) -> list[Any]:
    """The files that a command reads. Other options that name one have the type `Path`."""
    table = "/dev/stdin" if options["data"] == "-" else options["data"]
    related = [file for _, file in options.get("related", ())]
    return [
        table,
        options.get("weights"),
        *related,
        *(x for x in options.values() if isinstance(x, Path)),
    ]


def _print(report: str) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        print(report, flush=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        _discard(sys.stdout)
        raise OSError(
            f"The report could not be written in full to standard output: {error.strerror}. "
            "Free some space, or send it elsewhere."
        ) from error


def _say(message: str) -> None:
    try:
        print(message, file=sys.stderr, flush=True)
    except OSError:
        _discard(sys.stderr)


def _discard(stream: TextIO) -> None:
    """Drop what could not be written, or Python would complain again when it flushes on exit."""
    with contextlib.suppress(io.UnsupportedOperation), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())
