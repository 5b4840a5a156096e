"""The files of SPSS, Stata and SAS, with their value labels."""

import codecs
import dataclasses
import functools
import io
import re
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from .arrays import strings
from .dataframes import read_frame
from .errors import LIMITS, InputError, check_shape, check_size
from .grid import Grid
from .spelling import spell

_SIGNATURES = {
    rb"\$FL[23]": "read_sav",
    rb"(?s).{40}ASCII SPSS PORT FILE": "read_por",
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": "read_dta",
    rb"\0{12}\xc2\xea\x81\x60": "read_sas7bdat",
    rb"HEADER RECORD\*{7}LIB": "read_xport",
}


def package_format(data: bytes) -> str | None:
    """The name of pyreadstat's reader for this file, if it has one."""
    return next((name for start, name in _SIGNATURES.items() if re.match(start, data)), None)


def read_package(data: bytes, reader: str, path: Path | None, encoding: str | None) -> Grid:
    try:
        import pyreadstat
    except ImportError:
        raise InputError(
            "Files of SPSS, Stata and SAS need pyreadstat. Install jvarcomp[readstat]."
        ) from None

    def read(**options: Any) -> Any:
        if encoding and reader != "read_por":  # A portable file has its own table of characters.
            options["encoding"] = _iconv_name(encoding)
        return getattr(pyreadstat, reader)(io.BytesIO(data), **options)

    try:
        about = read(metadataonly=True)[1]
        check_shape(about.number_rows or 0, about.number_columns)
        row_bytes = max(sum(max(width, 8) for width in about.variable_storage_width.values()), 8)
        check_size((about.number_rows or 0) * row_bytes, "bytes")
        frame, about = read(row_limit=min(LIMITS["rows"], LIMITS["bytes"] // row_bytes) + 1)
        check_size(len(frame) * row_bytes, "bytes")  # some files do not say how long they are
        sets, notes = about.value_labels, []
        if reader == "read_sas7bdat" and (catalog := _catalog(path)):
            sets = pyreadstat.read_sas7bcat(str(catalog))[1].value_labels
            notes.append(f"Value labels come from {catalog.name}.")
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise InputError(
            f"Cannot read the file ({error}). Save it again, or name its encoding."
        ) from error

    names = {
        index: sets[name]
        for index, column in enumerate(frame.columns)
        if (name := about.variable_to_label.get(column)) in sets
    }

    @functools.cache
    def labelled(index: int) -> pa.Array | None:
        """The labels in order of their codes. A code that has none stands for itself."""
        if index not in names:
            return None
        codes, values = pd.factorize(frame.iloc[:, index], sort=True)
        levels = strings([names[index].get(value, spell(value)) for value in values])
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), levels, ordered=True)

    return dataclasses.replace(
        read_frame(frame, None),
        place=lambda row: f"row {row + 1}",
        notes=notes,
        labelled=labelled,
        factors={i for i in names if frame.iloc[:, i].dropna().isin(list(names[i])).all()},
    )


def _iconv_name(encoding: str) -> str:
    """Python's name for an encoding, such as latin-1, as pyreadstat knows it."""
    try:
        return codecs.lookup(encoding).name.replace("iso8859", "iso-8859").upper()
    except LookupError:
        return encoding


def _catalog(path: Path | None) -> Path | None:
    """SAS keeps value labels in a file of their own, beside the data."""
    beside = [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")] if path else []
    return next(filter(Path.is_file, beside), None)
