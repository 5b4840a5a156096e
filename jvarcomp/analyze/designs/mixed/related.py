"""Random terms whose levels are relatives: matching them by id, and what breeders ask of them."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jvarcomp.analyze.formula import Matrices, RandomTerm
from jvarcomp.analyze.formula.coding import Categories
from jvarcomp.analyze.options import sentence
from jvarcomp.analyze.reading import InputError, Table
from jvarcomp.analyze.reading.errors import listing, quote
from jvarcomp.analyze.reading.grid import name_key
from jvarcomp.analyze.reading.relatives import read_relationships
from jvarcomp.analyze.report.description import Fitted, Section, variances
from jvarcomp.core.checks import Refusal
from jvarcomp.mixed import Pedigree
from jvarcomp.mixed.relatives import MAX_RELATED


def relate(matrices: Matrices, related: Any, table: Table) -> Matrices:
    """Give each term of a `related` factor its matrix, whose individuals become its levels."""
    try:
        pairs = list(related.items() if isinstance(related, Mapping) else related or ())
        sources = {name_key(factor): (factor, source) for factor, source in pairs}
    except (TypeError, ValueError):
        raise InputError(
            "related must map a factor to its pedigree or matrix, as in {'animal': 'pedigree.csv'}."
        ) from None
    if len(sources) < len(pairs):
        raise InputError("A factor is related twice. Give it one pedigree or matrix.")
    terms = list(matrices.random)
    for key, (factor, source) in sources.items():
        if not (own := [i for i, term in enumerate(terms) if name_key(term.factor) == key]):
            others = f", or name one of {listing([x.factor for x in terms])}" * bool(terms)
            raise InputError(
                f"{quote(factor)} is related, but has no random term. Add (1 | {factor}) to the "
                f"formula{others}."
            )
        try:
            names, matrix, kind, notes = read_relationships(
                source, terms[own[0]].groups.levels, table.missing, table.as_is
            )
        except InputError as error:
            raise InputError(f"The relatives of {quote(factor)}: {error}") from None
        for note in notes:
            table.note(note)
        groups = terms[own[0]].groups
        rows = np.array(Categories(groups.codes[:0], names).places(groups.levels))
        if len(absent := np.flatnonzero(rows < 0)):
            first = matrices.rows[np.argmax(groups.codes == absent[0])]
            ids = listing([groups.levels[i] for i in absent], 5)
            raise InputError(
                f"The {kind} of {quote(factor)} lacks {ids} (see {table.place(first)}). Add each "
                "to it, or drop their rows."
            )
        for i in own:
            terms[i] = terms[i]._replace(
                groups=Categories(rows[groups.codes], names), relationship=matrix
            )
    return matrices._replace(random=terms)


def with_matrix(matrices: Matrices) -> Matrices | None:
    """A lone term's pedigree as its dense matrix, or None if there is none or it is too large.

    Sparse equations need an error variance, but the matrix's rotation reaches a heritability of 1.
    """
    term, *others = matrices.random
    if others or not isinstance(term.relationship, Pedigree):
        return None
    if len(term.relationship) > MAX_RELATED:
        return None
    return matrices._replace(random=[term._replace(relationship=np.asarray(term.relationship))])


def by_name(error: Refusal, term: RandomTerm) -> InputError:
    """The engine's refusal of a relationship matrix, with ids in place of its row numbers."""

    def name(found: re.Match[str]) -> str:
        return f"{found[1]} {quote(term.groups.levels[int(found[2])])}"

    return InputError(sentence(re.sub(r"\b(rows?|column|to) (\d+)", name, str(error))))


def scale(term: RandomTerm) -> float:
    """What turns a term's variance into that which it adds to a record.

    A pedigree's founders have 1 on the diagonal, and heritability refers to them. Any other matrix
    has arbitrary units.
    """
    if term.relationship is None:
        return 1.0
    diagonal = term.relationship.diagonal()
    return 1.0 if abs(diagonal.min() - 1) < 1e-6 else float(diagonal[term.groups.codes].mean())


def accuracies(
    fitted: Fitted,
    terms: list[RandomTerm],
    labels: Mapping[str, list[str]],
    errors: Mapping[str, np.ndarray],
) -> Iterator[Section]:
    """For each related term, its breeding values' errors and their correlations with the truth."""
    fit = fitted.fit
    for term in terms:
        if term.relationship is None:
            continue
        whole = np.outer(term.relationship.diagonal(), variances(fit.params.components[term.name]))
        left, note = errors[term.name] ** 2, ""
        if isinstance(term.relationship, Pedigree) and (lacking := np.isnan(left).any(1).sum()):
            left = whole - _from_parents(term.relationship, whole - left)
            note = (
                f"For the {lacking:,} individuals with no record and no recorded descendant, exact "
                "errors would cost too much. Theirs take their parents' predictions as independent."
            )
        accuracy = np.sqrt(np.clip(1 - left / np.where(whole > 0, whole, np.nan), 0, 1).round(12))
        columns = [f"{x}: {y}" for x in ("error", "accuracy") for y in labels[term.name]]
        index = pd.Index(term.groups.levels, name=term.name, dtype=object)
        frame = pd.DataFrame(np.hstack([np.sqrt(left), accuracy]), index, columns)
        title = f"Standard errors and accuracies of the breeding values of {term.name}"
        yield Section(f"accuracy: {term.name}", title, frame, note)


def _from_parents(pedigree: Pedigree, explained: np.ndarray) -> np.ndarray:
    """The predictions' variances, with each NaN replaced by that of the parents' mean."""
    lacking = np.isnan(explained).any(1)
    # The extra last row is an unknown parent's.
    filled = np.vstack([explained, np.zeros(explained.shape[1])])
    for generation in np.unique(pedigree.generation[lacking]):
        own = np.flatnonzero(lacking & (pedigree.generation == generation))
        filled[own] = (filled[pedigree.sire[own]] + filled[pedigree.dam[own]]) / 4
    return filled[:-1]
