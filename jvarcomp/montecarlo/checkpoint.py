"""Progress on disk: one JSON file, replaced atomically. docs/studies.md gives the format."""

import dataclasses
import hashlib
import json
import os
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jvarcomp.core.checks import Refusal
from jvarcomp.montecarlo import machines

FORMAT = 1
FILE = "checkpoint.json"

# Windows refuses a rename while another process, such as a virus scanner, has the file open.
_RENAME_WAITS = (0.01, 0.03, 0.1, 0.3, 1, 3, 10)


class Checkpoint:
    """The `cells` saved so far of the study with this `identity`, a dictionary of its settings.

    Opening refuses a damaged file or another study's, and then has written nothing. Only the
    first process of a job touches the folder, and the others take its word.
    """

    def __init__(self, folder: str | os.PathLike[str], identity: dict[str, Any]) -> None:
        self.path = Path(folder, FILE)
        self.study = {name: fingerprint(value) for name, value in identity.items()}
        self.cells: dict[str, Any] = {}
        failure = None
        if jax.process_index() == 0:
            try:
                self._open()
            except (OSError, ValueError) as error:
                failure = error
        state = json.dumps([self.cells, failure and str(failure)]).encode()
        self.cells, message = json.loads(machines.from_first_process(state))
        if message is not None:
            raise failure or Refusal(message)

    def _open(self) -> None:
        folder = self.path.parent
        if folder.exists() and not folder.is_dir():
            raise Refusal(f"{folder} is a file: a checkpoint needs a folder")
        if self.path.exists():
            self.cells = self._read()
        folder.mkdir(parents=True, exist_ok=True)
        for abandoned in folder.glob(f"{FILE}.*.part"):
            abandoned.unlink(missing_ok=True)
        if not self.path.exists():
            self.save()

    def save(self) -> None:
        if jax.process_index():
            return
        content = {"format": FORMAT, "study": self.study, "cells": self.cells}
        part = self.path.with_name(f"{FILE}.{os.getpid()}.part")
        with part.open("w", encoding="utf-8") as file:
            file.write(json.dumps({**content, "sha256": _digest(content)}) + "\n")
            file.flush()
            os.fsync(file.fileno())
        for wait in _RENAME_WAITS:
            try:
                return os.replace(part, self.path)
            except PermissionError:
                time.sleep(wait)
        os.replace(part, self.path)

    def _read(self) -> dict[str, Any]:
        cure = "It has been left as it is: name another folder, or delete it to start again"
        try:
            content = json.loads(self.path.read_bytes())
            version = content["format"]
            intact = version != FORMAT or content.pop("sha256") == _digest(content)
        except (ValueError, KeyError, TypeError):
            intact = False
        if not intact:
            raise Refusal(f"the checkpoint {self.path} is damaged. {cure}")
        if version != FORMAT:
            raise Refusal(
                f"the checkpoint {self.path} has format {version!r}, and this version of jvarcomp "
                f"reads format {FORMAT}. {cure}"
            )
        theirs = content["study"]
        changed = [name for name in self.study | theirs if theirs.get(name) != self.study.get(name)]
        if changed:
            raise Refusal(
                f"the checkpoint {self.path} is of a different study, with other "
                f"{' and '.join(changed)}. {cure}"
            )
        return content["cells"]


def fingerprint(value: Any) -> str:
    """A digest of models, tests, arrays and containers of them, the same in every process."""
    return _digest(_plain(value))


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str):
        return value
    if dataclasses.is_dataclass(value):
        # Defaults are left out, so that a model can gain an option and keep its checkpoints.
        given = [(x, _plain(getattr(value, x.name))) for x in dataclasses.fields(value) if x.init]
        fields = {
            field.name: plain
            for field, plain in given
            if field.default is dataclasses.MISSING or plain != _plain(field.default)
        }
        return [type(value).__name__, fields]
    if isinstance(value, dict):
        return [[str(name), _plain(x)] for name, x in value.items()]
    if isinstance(value, list | tuple):
        return [_plain(x) for x in value]
    if callable(value):
        return getattr(value, "__qualname__", type(value).__name__)
    array = np.asarray(value)
    return (array.astype(float) if array.dtype.kind in "biuf" else array.astype(str)).tolist()


def _digest(content: Any) -> str:
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()
