"""Typed values as the text that a cell would hold."""

import datetime
from typing import Any

import numpy as np
import pandas as pd


def spell(value: Any, decimal: str | None = None) -> str:
    """One value as text that reads back as the same value."""
    if isinstance(value, str):
        return value
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float | np.floating):
        text = "" if np.isnan(value) else repr(float(value))
        return text.removesuffix(".0").replace(".", decimal or ".")
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        seconds = value.total_seconds()
        for unit, length in ("days", 86400), ("h", 3600), ("min", 60):
            if seconds % length == 0 or abs(seconds) >= 86400:
                return f"{spell(seconds / length, decimal)} {unit}"
        return f"{np.format_float_positional(seconds, trim='-').replace('.', decimal or '.')} s"
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(value)
