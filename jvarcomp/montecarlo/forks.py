"""Whether this process was forked from one in which JAX had started.

XLA's threads do not survive a fork, so compiled code would wait for them for ever. The package
imports this first of all, and it imports nothing heavy.
"""

import os
import sys

_has_lost_threads = False


def has_lost_threads() -> bool:
    """Whether JAX cannot compile or run anything here, because of a fork."""
    return _has_lost_threads


def _note_fork() -> None:
    global _has_lost_threads
    bridge = sys.modules.get("jax._src.xla_bridge")
    _has_lost_threads = bool(getattr(bridge, "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
