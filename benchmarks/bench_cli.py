"""Each command's example in a new process, with an empty compilation cache and then a full one."""

import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence

from benchmarks.harness import Row, clock
from jvarcomp.cli import cache
from jvarcomp.cli.commands import COMMANDS

IMPORTS = "`import jax, pandas`"


def python(arguments: Sequence[str], folder: str) -> tuple[float, bytes]:
    """The seconds that Python takes with its cache in `folder`, and what it prints."""
    settings = {name: x for name, x in os.environ.items() if "COMPILATION_CACHE" not in name}
    settings[cache.VARIABLE] = folder
    return clock(lambda: subprocess.check_output([sys.executable, *arguments], env=settings))


def run(names: Sequence[str] = tuple(COMMANDS)) -> Iterator[Row]:
    for name in names:
        command = ["-m", "jvarcomp", name, *shlex.split(COMMANDS[name].example)]
        imports = ["-c", "import jax, pandas"]
        with tempfile.TemporaryDirectory() as folder:
            before, cold, after, warm = (python(x, folder) for x in [imports, command] * 2)
        assert cold[1] == warm[1], "the cache changed the report"
        baseline = {IMPORTS: min(before[0], after[0])}
        yield Row(f"`jvarcomp {name}`, first run", cold[0], baseline, {IMPORTS: 1 / 10})
        yield Row(f"`jvarcomp {name}`, repeated", warm[0], baseline, {IMPORTS: 1 / 4})
