"""The one reader of user input: a file or a frame in, checked columns and arrays out."""

from .arrange import RepeatedMeasures, cells, per_subject, repeated_measures
from .errors import InputError
from .sources import read_table
from .table import Factor, Table

__all__ = [
    "Factor",
    "InputError",
    "RepeatedMeasures",
    "Table",
    "cells",
    "per_subject",
    "read_table",
    "repeated_measures",
]
