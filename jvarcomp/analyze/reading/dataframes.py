"""Sources whose columns have types: data frames, dicts of columns and Parquet files."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from .arrays import TEXT, strings, whole
from .errors import InputError, check_shape, check_size, quote
from .grid import Grid
from .spelling import spell

_PLAIN_NUMBERS = {np.dtype(f"{kind}{size}") for kind in "iuf" for size in (2, 4, 8)}


def read_frame(source: Any, decimal: str | None) -> Grid:
    if isinstance(source, pd.DataFrame):
        return _from_pandas(source, decimal)
    if isinstance(source, Mapping):
        return _from_mapping(source, decimal)
    if hasattr(source, "collect_schema") and hasattr(source, "collect"):  # lazy Polars
        source = source.collect()
    if not hasattr(source, "__arrow_c_stream__") or isinstance(source, pd.Series):
        raise InputError(
            f"Cannot read a table from a value of type {type(source).__name__}. "
            "Give a data frame, a dict of columns or a file's path."
        )
    try:
        table = pa.table(source)
    except pa.ArrowException as error:
        raise InputError(f"Cannot read the frame ({error}). Give plain columns.") from error
    check_shape(*table.shape)
    return Grid(
        table.column_names,
        len(table),
        lambda i: _from_arrow(table.select([i])),
        _position,
        factors=_categoricals(table.schema),
    )


def read_parquet(data: bytes) -> Grid:
    import pyarrow.parquet as pq

    def damaged() -> InputError:
        return InputError("The Parquet file is damaged or cut short. Export it again.")

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        about, schema = file.metadata, file.schema_arrow
        names = schema.names
        check_shape(about.num_rows, len(names))
        groups = map(about.row_group, range(about.num_row_groups))
        check_size(sum(group.total_byte_size for group in groups), "bytes")
        # Repeated text stays coded, so it takes no more room than the size just checked.
        coded = pq.ParquetFile(pa.BufferReader(data), read_dictionary=range(about.num_columns))
    except (pa.ArrowException, OSError) as error:
        raise damaged() from error

    factors = _categoricals(schema)
    ranges = [  # pandas stores an index that is a range as its ends alone
        index
        for index in (schema.pandas_metadata or {}).get("index_columns", ())
        if isinstance(index, dict) and index.get("name") not in (None, *names)
    ]

    def column(index: int) -> pa.Array:
        if index >= len(names):
            ends = ranges[index - len(names)]
            return pa.array(ends["start"] + ends["step"] * np.arange(about.num_rows))
        try:
            # Plain text stays coded, to save room.
            if index not in factors and schema.types[index] in (pa.string(), TEXT):
                return _plain(coded.read([names[index]]).column(0))
            return _from_arrow((file if index in factors else coded).read([names[index]]))
        except (pa.ArrowException, OSError) as error:
            raise damaged() from error

    header = [*names, *(spell(index["name"]) for index in ranges)]
    return Grid(header, about.num_rows, column, _position, factors=factors)


def _categoricals(schema: pa.Schema) -> set[int]:
    """Parquet stores categories that are numbers as plain numbers, which only pandas marks."""
    described = (schema.pandas_metadata or {}).get("columns", ())
    marked = {x.get("field_name") for x in described if x.get("pandas_type") == "categorical"}
    return {i for i, x in enumerate(schema) if pa.types.is_dictionary(x.type) or x.name in marked}


def _position(row: int) -> str:
    return f"row {row} (counting from 0)"


def _from_pandas(frame: pd.DataFrame, decimal: str | None) -> Grid:
    check_shape(*frame.shape)
    index, width = frame.index, frame.shape[1]
    levels = [i for i, n in enumerate(index.names) if n is not None and n not in frame.columns]

    def column(i: int) -> pa.Array:
        values = frame.iloc[:, i] if i < width else index.get_level_values(levels[i - width])
        return _from_values(values, decimal)

    def place(row: int) -> str:
        if not index.is_unique or index.nlevels > 1:
            return _position(row)
        return f"row {index[row] if index.dtype.kind in 'iu' else quote(spell(index[row]))}"

    def matrix(indices: Sequence[int]) -> np.ndarray | None:
        if max(indices) >= width or not all(kinds[i] in _PLAIN_NUMBERS for i in indices):
            return None
        return frame.iloc[:, list(indices)].to_numpy(np.float64, copy=True)

    kinds = list(frame.dtypes)
    dtypes = [*kinds, *(index.get_level_values(level).dtype for level in levels)]
    factors = {i for i, kind in enumerate(dtypes) if _is_categorical(kind)}
    names = [*frame.columns, *(index.names[level] for level in levels)]
    return Grid(
        [spell(name) for name in names], len(frame), column, place, matrix=matrix, factors=factors
    )


def _from_mapping(source: Mapping[Any, Any], decimal: str | None) -> Grid:
    names, columns = [spell(name) for name in source], list(map(_as_arrow, source.values()))
    for name, values in zip(names, columns, strict=True):
        flat = hasattr(values, "__len__") and getattr(values, "ndim", 1) == 1
        if not flat or isinstance(values, str | bytes | Mapping | set):
            raise InputError(f"Column {quote(name)} is not a flat list. Give one value a row.")
        if len(values) != len(columns[0]):
            raise InputError(
                f"Column {quote(name)} has {len(values)} values but {quote(names[0])} has "
                f"{len(columns[0])}. Give None for each missing value."
            )
    rows = len(columns[0]) if columns else 0
    check_shape(rows, len(columns))
    kinds = (getattr(values, "dtype", getattr(values, "type", None)) for values in columns)
    factors = {i for i, kind in enumerate(kinds) if _is_categorical(kind)}
    return Grid(
        names, rows, lambda i: _from_values(columns[i], decimal), _position, factors=factors
    )


def _as_arrow(values: Any) -> Any:
    """A series of Polars as Arrow's, and any other column as it is."""
    return values.to_arrow() if hasattr(values, "to_arrow") else values


def _is_categorical(kind: Any) -> bool:
    arrow = getattr(kind, "pyarrow_dtype", kind)
    return isinstance(kind, pd.CategoricalDtype) or isinstance(arrow, pa.DictionaryType)


def _from_values(values: Any, decimal: str | None) -> pa.Array:
    if isinstance(getattr(values, "dtype", None), pd.ArrowDtype):
        values = pa.array(values)
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return _from_arrow(pa.table({"values": values}))
    if hasattr(values, "__array_namespace__") and not isinstance(values, np.ndarray):
        values = np.asarray(values)
    if isinstance(values, np.ndarray) and values.dtype.kind == "U":
        values = values.astype(object)
    if isinstance(getattr(values, "dtype", None), pd.PeriodDtype | pd.IntervalDtype):
        values = pd.Categorical(values, ordered=True)
    try:
        array = pa.array(values, from_pandas=True)
        if not isinstance(getattr(array.type, "value_type", array.type), pa.BaseExtensionType):
            return _plain(array)
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        pass
    # Mixed types, or types of pandas' own such as periods and intervals.
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        coded = pd.Categorical(values)
        levels = strings([spell(level, decimal) for level in coded.categories])
        codes = pa.array(coded.codes, mask=coded.codes < 0)
        return pa.DictionaryArray.from_arrays(codes, levels, ordered=bool(coded.ordered))
    texts = (spell(value, decimal).encode(errors="backslashreplace") for value in values)
    return pa.array(texts, TEXT)


def _from_arrow(table: pa.Table) -> pa.Array:
    """A table's one column. Only pandas knows its own types, such as periods and intervals."""
    field = table.schema.field(0)
    kind = getattr(field.type, "value_type", field.type)
    marked = (field.metadata or {}).get(b"ARROW:extension:name", b"").startswith(b"pandas.")
    if marked or isinstance(kind, pa.BaseExtensionType):
        frame = table.to_pandas()
        return _from_values(frame.iloc[:, 0] if frame.shape[1] else frame.index, None)
    column = _plain(table.column(0))
    # Polars and Arrow list categories as the rows first have them. pandas and R choose the order.
    is_chosen = not {b"pandas", b"r"}.isdisjoint(table.schema.metadata or ())
    if pa.types.is_dictionary(column.type) and not (column.type.ordered or is_chosen):
        return column.dictionary_decode()
    return column


def _plain(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One array, with Arrow's several kinds of text as one."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        if isinstance(column, pa.ChunkedArray):
            chunks = [_plain(chunk) for chunk in column.chunks]
            return pa.concat_arrays(chunks) if chunks else strings([])
        codes, levels = column.indices.cast(pa.int32()), _plain(column.dictionary)
        return pa.DictionaryArray.from_arrays(codes, levels, ordered=kind.ordered)
    if kind in (pa.string(), pa.string_view(), pa.null()):
        column = column.cast(TEXT)
    elif kind == pa.float16():
        column = column.cast(pa.float64())
    elif pa.types.is_nested(kind):
        column = strings([spell(value) for value in column.to_pylist()])
    return whole(column)
