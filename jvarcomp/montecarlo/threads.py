"""Background work that never holds up Ctrl-C.

XLA cannot be interrupted while it compiles or runs, so both happen off the caller's thread. The
standard library's pool would make the interpreter wait for them on its way out.
"""

import atexit
import concurrent.futures
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

_GRACE_SECONDS = 1.0
# A wait without a limit does not notice Ctrl-C on Windows.
_POLL_SECONDS = 0.1

_unfinished: set[Future] = set()


def submit(function: Callable[..., Any], *arguments: Any, gate: Any = None) -> Future:
    """Start `function(*arguments)`, once it holds the semaphore `gate`. Until then it can be
    cancelled."""
    future: Future = Future()

    def work() -> None:
        with gate or threading.Lock():
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(function(*arguments))
                except BaseException as error:
                    future.set_exception(error)

    _unfinished.add(future)
    future.add_done_callback(_unfinished.discard)
    threading.Thread(target=work, daemon=True).start()
    return future


def result(future: Future) -> Any:
    """Wait for the work to end."""
    while not future.done():
        concurrent.futures.wait([future], _POLL_SECONDS)
    return future.result()


@atexit.register
def _let_short_work_end() -> None:
    concurrent.futures.wait(list(_unfinished), _GRACE_SECONDS)
