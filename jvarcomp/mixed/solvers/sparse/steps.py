"""A count of the factorisations, by which a long fit can show its progress."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

_advance: contextvars.ContextVar[Callable[[int], object]] = contextvars.ContextVar(
    "advance", default=lambda count: None
)


@contextlib.contextmanager
def counted_by(advance: Callable[[int], object]) -> Iterator[None]:
    """A context in which each factorisation calls `advance(1)`."""
    token = _advance.set(advance)
    try:
        yield
    finally:
        _advance.reset(token)


def count_one() -> None:
    _advance.get()(1)
