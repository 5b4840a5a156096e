"""Compiled code kept between runs of the command line, in a folder that only its user can open."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

VARIABLE = "JVARCOMP_CACHE"
MOST_BYTES = 100_000_000


def private_folder() -> Path | None:
    """The cache's folder. None if it is switched off, cannot be made, or is open to others."""
    chosen = os.environ.get(VARIABLE, "")
    if chosen.lower() in ("off", "0", "no", "false"):
        return None
    try:
        folder = (Path(chosen).expanduser() if chosen else _user_caches()) / "jvarcomp"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    # The entries are machine code, so whoever could write them could run anything.
    exposed = os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o077)
    return None if exposed else folder.resolve()


@contextlib.contextmanager
def compiled_code() -> Iterator[None]:
    """Have JAX use the cache, unless the user gave it one. Trouble with it only costs time."""
    folder = None if os.environ.get("JAX_COMPILATION_CACHE_DIR") else private_folder()
    if folder is None:
        yield
        return
    import jax

    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    show, damaged = warnings.showwarning, False

    def watch(message: Any, *details: Any, **named: Any) -> None:
        nonlocal damaged
        if "persistent compilation cache" in str(message):
            damaged = True
        else:
            show(message, *details, **named)

    warnings.showwarning = watch
    try:
        yield
    finally:
        warnings.showwarning = show
        # JAX never replaces an entry that it cannot read.
        prune(folder, 0 if damaged else MOST_BYTES)


def prune(folder: Path, most_bytes: int) -> None:
    """Keep the newest entries that fit in `most_bytes`."""
    with contextlib.suppress(OSError):
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            most_bytes -= max(1, status.st_size)
            if most_bytes < 0:
                path.unlink()


def _user_caches() -> Path:
    if os.path.isabs(given := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(given)
    usual = {"win32": "AppData/Local", "darwin": "Library/Caches"}
    return Path.home() / usual.get(sys.platform, ".cache")
