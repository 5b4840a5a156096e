"""The ids of individuals, as pedigrees and relationship matrices give them."""

import contextlib
import re
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from .arrays import TEXT, first, matches, normalize, strings, to_numpy, trim, whole
from .errors import InputError, quote
from .grid import name_key
from .labels import as_text
from .spelling import spell


def heading_key(name: str) -> str:
    """What is left of a column's name without its case, spaces and signs."""
    return re.sub(r"[\W_]", "", name_key(name))


def as_ids(column: pa.Array | Sequence[str]) -> pa.Array:
    """Cells as text. Programs write the numbers 1 and 100000 as 1.0 and 1e+05."""
    values = whole(column) if isinstance(column, pa.Array | pa.ChunkedArray) else strings(column)
    if pa.types.is_floating(values.type):
        with contextlib.suppress(pa.ArrowInvalid):  # Whole numbers are spelt much faster.
            values = pa.array(to_numpy(values), from_pandas=True).cast(pa.int64())
    text = normalize(trim(as_text(values)).fill_null(""), "NFKC")
    if (powers := matches(text, r"-?\d(\.\d+)?[eE]\+\d\d?")).any():
        spelt = [spell(float(x)) for x in text.filter(powers).to_pylist()]
        text = pc.replace_with_mask(text, pa.array(powers), strings(spelt))
    return pc.replace_substring_regex(text, r"^(-?\d+)\.0+$", r"\1")


def within_families(families: pa.Array, own: pa.Array) -> pa.Array:
    """Ids as a formula's `family:id` spells them."""
    return pc.binary_join_element_wise(families, own, pa.scalar(":", TEXT))


def needs_families(families: pa.Array, own: pa.Array, wanted: Sequence[str]) -> bool:
    """Whether the `wanted` ids include the family, as they must if two families share an id."""
    joint = within_families(families, own)
    if pc.is_in(strings(wanted), joint).true_count:
        return True
    if len(pc.unique(joint)) == len(pc.unique(own)):
        return False
    if not len(wanted):
        return True
    pairs = pa.table({"family": families, "id": own}).group_by(["family", "id"]).aggregate([])
    ids, counts = pc.value_counts(pairs["id"]).flatten()
    raise InputError(
        f"The id {quote(ids[first(to_numpy(counts) > 1)].as_py())} is in several families, so the "
        "records must give the family too. With their columns FID and IID, write (1 | FID:IID) "
        "and make FID:IID the related factor."
    )
