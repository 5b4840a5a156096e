"""A progress bar for long work in a terminal or notebook, and silence otherwise."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Callable, Iterator

import jax

DELAY_SECONDS = 2.0

_showing = contextvars.ContextVar("showing", default=False)


@contextlib.contextmanager
def progress(total: int, done: int = 0, unit: str = "draws") -> Iterator[Callable[[int], object]]:
    """Yields a function that adds to the draws done. Only the outermost bar is shown."""
    if _showing.get() or not _is_watched():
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


class Notice:
    """A line that is shown once, if the work inside a `with` on it makes the user wait."""

    def __init__(self, text: str) -> None:
        self._text, self._is_shown = text, False
        self._timer: threading.Timer | None = None

    def __enter__(self) -> None:
        if not self._is_shown and _is_watched():
            self._timer = threading.Timer(DELAY_SECONDS, self._show)
            self._timer.start()

    def __exit__(self, *_: object) -> None:
        if self._timer is not None:
            self._timer.cancel()

    def _show(self) -> None:
        from tqdm import tqdm

        self._is_shown = True
        tqdm.write(self._text, sys.stderr)


def _is_watched() -> bool:
    notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return (
        notebook or (sys.stderr is not None and sys.stderr.isatty())
    ) and not jax.process_index()
