"""How hard XLA works on a program, where compiling can take longer than running."""

import functools
import os
from typing import Any

import jax


def cpu_options(**wanted: Any) -> dict[str, Any]:
    """These compiler options on a CPU, but for those that the user set or that XLA has retired."""
    chosen = jax.default_device.value or jax.default_backend()
    if getattr(chosen, "platform", chosen) != "cpu":
        return {}
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: x for name, x in wanted.items() if name not in flags and _is_known(name, x)}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
