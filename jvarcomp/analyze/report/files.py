"""Saving a plot or a table, so that the file is either whole or as it was."""

import contextlib
import errno
import os
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from jvarcomp.analyze.reading import InputError


def check_writable(path: str | os.PathLike, what: str, inputs: Iterable[Any] = ()) -> Path:
    """The file that `path` leads to, unless it cannot be written or is one of the `inputs`.

    `what` is its name in a message, such as "plot". Inputs that are not paths are ignored.
    """
    target, name = Path(os.path.realpath(os.path.expanduser(path))), repr(os.fspath(path))
    if not target.parent.is_dir():
        raise InputError(f"The folder for the {what} {name} does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK) or (target.exists() and not target.is_file()):
        raise InputError(f"Cannot write {name}. Give the path of a file in a writable folder.")
    for source in (os.path.expanduser(x) for x in inputs if isinstance(x, str | os.PathLike)):
        if target.exists() and os.path.exists(source) and target.samefile(source):
            raise InputError(f"The {what} {name} would overwrite an input. Give it another name.")
    return target


@contextlib.contextmanager
def replacing(path: str | os.PathLike, what: str) -> Iterator[Path]:
    """A draft to write, which takes the place of `path` only once it is whole on the disk."""
    target = check_writable(path, what)
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = "the disk is full. Free some space, or save it elsewhere" if is_full else error
        failure = OSError(
            f"The {what} {os.fspath(path)!r} was not saved, and no file was changed: {cause}."
        )
        failure.errno = error.errno
        raise failure from error
    finally:
        draft.unlink(missing_ok=True)
