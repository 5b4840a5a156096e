"""The command line: arguments in, text or JSON out. Nothing heavy is imported before it is used."""

import argparse
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from jvarcomp import __version__
from jvarcomp.cli import cache
from jvarcomp.cli.commands import COMMANDS, COMMON

_FILE = (
    "a table (text, workbook, Parquet, SPSS, Stata or SAS), - for standard input, or an example: "
    "citrate, dental, penicillin, rootstock"
)
_CACHE = f"Compiled code is cached between runs. Set {cache.VARIABLE} to another folder, or to off."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        message = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in message)
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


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
        return 130
    except BrokenPipeError:
        # Python would complain again when it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _run(command: str, json: bool = False, plot: str | None = None, **options: Any) -> int:
    from jvarcomp import analyze
    from jvarcomp.analyze.reading import InputError
    from jvarcomp.analyze.report import plots
    from jvarcomp.analyze.report.render import printable

    try:
        if plot is not None:
            plots.check_target(plot)
        result = getattr(analyze, command)(**options)
        if plot is not None:
            with warnings.catch_warnings(record=True) as caught:
                warnings.filterwarnings("ignore", "Glyph .* missing")
                result.plot(plot)
            for warning in caught:
                print(f"jvarcomp {command}: warning: {printable(warning.message)}", file=sys.stderr)
    except (InputError, ImportError, MemoryError, OSError) as error:
        print(f"jvarcomp {command}: error: {printable(error) or 'out of memory'}", file=sys.stderr)
        return 2
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    print(result.to_json() if json else result, flush=True)
    return 0 if result.verification is None or result.verification.ok else 1
