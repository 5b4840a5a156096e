"""A progress bar for long work in a terminal or notebook, and silence otherwise."""

import contextlib
import contextvars
import sys
from collections.abc import Callable, Iterator

import jax

DELAY_SECONDS = 2.0

_showing = contextvars.ContextVar("showing", default=False)


@contextlib.contextmanager
def progress(total: int, done: int = 0, unit: str = "draws") -> Iterator[Callable[[int], object]]:
    """Yields a function that adds to the draws done. Only the outermost bar is shown."""
    notebook = type(sys.stderr).__module__.startswith("ipykernel")
    watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
    if _showing.get() or not watched or jax.process_index():
        yield lambda draws: None
        return
    from tqdm import tqdm

    token = _showing.set(True)
    try:
        with tqdm(
            total=total,
            initial=done,
            delay=DELAY_SECONDS,
            leave=False,
            unit=f" {unit}",
            unit_scale=True,
        ) as bar:
            yield bar.update
    finally:
        _showing.reset(token)
