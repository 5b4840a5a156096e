"""The tests that a report on a formula makes, and the words for what each one tests."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.analyze.designs.mixed.model import hypotheses
from jvarcomp.analyze.formula import Matrices, RandomTerm, type_three
from jvarcomp.analyze.formula.aliasing import aliasing
from jvarcomp.analyze.formula.coding import Block, Categories
from jvarcomp.analyze.formula.hypotheses import column_owners
from jvarcomp.analyze.formula.syntax import Node
from jvarcomp.analyze.formula.terms import label
from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline import general
from jvarcomp.analyze.pipeline.hypotheses import in_sequence
from jvarcomp.analyze.reading.errors import listing
from jvarcomp.analyze.report.description import Outcome, Skipped
from jvarcomp.mixed import Term
from jvarcomp.mixed.inference.maximum import Maximum
from jvarcomp.mixed.inference.random_terms import TermTests

# A weight below this share of the largest is rounding error.
_ROUNDING = 1e-7


class FixedHypothesis(NamedTuple):
    """That the combinations `rows` (df, coefficients) are zero.

    `note` says what its `name` leaves unsaid, or with no rows, why there is no test.
    """

    name: str
    term: str
    rows: np.ndarray
    note: str


def fixed_hypotheses(matrices: Matrices) -> Iterator[FixedHypothesis]:
    """Each fixed term's type III hypothesis.

    With no intercept, one term holds the overall mean too. Its differences then have their own.
    """
    blocks = {label(block.product): block for block in matrices.recipe.blocks}
    constant = _constant(matrices)
    for term, rows in type_three(matrices).items():
        name, note, means = f"no {term} effect", _where(blocks[term], matrices), rows @ constant
        if not len(rows):
            yield FixedHypothesis(name, term, rows, _why_aliased(blocks[term], matrices))
        elif (abs(means) <= _ROUNDING * abs(rows) @ abs(constant)).all():
            yield FixedHypothesis(name, term, rows, note)
        else:
            held = _covariates(matrices.recipe.formula.fixed.variables, matrices)
            where = f"The means of {term} are tested against zero at {held}." * bool(held)
            yield FixedHypothesis(f"all {term} means are zero", term, rows, where)
            largest = np.argmax(abs(means))
            gaps = np.delete(rows - np.outer(means / means[largest], rows[largest]), largest, 0)
            if len(gaps):
                yield FixedHypothesis(name, f"differences of {term}", gaps, note)


def fixed_tests(matrices: Matrices, effects: Any) -> Iterator[Outcome | Skipped]:
    """The tests of those, by the `f_test` of `effects`, of all the responses together."""
    each = np.eye(matrices.responses.shape[1])
    for name, term, rows, note in fixed_hypotheses(matrices):
        if not len(rows):
            yield Skipped(name, note)
            continue
        found = general.outcome(name, effects.f_test(np.kron(rows, each)), term)
        if np.isnan(found.pvalue):
            yield Skipped(name, "The data leave too few degrees of freedom for it.")
        else:
            yield found._replace(note=note)


def variance_tests(
    terms: Sequence[RandomTerm], maximum: Maximum, options: Options
) -> list[Outcome | Skipped]:
    """The test of each random term, of each of its slopes, and of its rank if that is in doubt.

    Then that of the errors' structure, if it has parameters beyond one variance.
    """
    tests, found = TermTests(maximum.model, seed=options.seed), []
    for name, term, slopes in hypotheses(terms):
        test = general.variance_outcome(
            f"no {name} variance", tests, maximum, term, slopes, options
        )
        found.append(_of_term(test, name))
    for own in maximum.model.terms:
        if own.relationship is not None or own.rank is not None:
            found += _rank_tests(tests, maximum, own, options)
    if maximum.model.residual is not None and maximum.model.structures[-1].count > 1:
        test = general.residual_outcome("independent errors of one variance", maximum, options)
        found.append(_of_term(test, "residual"))
    return found


def _rank_tests(
    tests: TermTests, maximum: Maximum, term: Term, options: Options
) -> list[Outcome | Skipped]:
    """Ranks 1, 2, ... until one stands."""
    most = term.rank or term.slopes * maximum.model.responses

    def test(rank: int) -> Outcome | Skipped:
        name = f"rank {rank} of {term.name} against rank {most}"
        found = general.rank_outcome(name, tests, maximum, term.name, rank, options)
        return _of_term(found, f"rank {rank}: {term.name}")

    return in_sequence(range(1, most), test, options)[0]


def _of_term(test: Outcome | Skipped, term: str) -> Outcome | Skipped:
    return test._replace(term=term) if isinstance(test, Outcome) else test


def _constant(matrices: Matrices) -> np.ndarray:
    """The coefficients that add 1 to every row, if the formula has no intercept to do so."""
    count = matrices.fixed.shape[1]
    if matrices.recipe.formula.fixed.intercept:
        return np.zeros(count)
    kept, relations, root = aliasing(np.column_stack([matrices.fixed, np.ones(len(matrices.rows))]))
    if count in kept:
        return np.zeros(count)
    parts = abs(relations[:, -1]) * np.linalg.norm(root, axis=0)
    return np.where(parts > _ROUNDING * parts.max(), relations[:, -1], 0)


def _where(term: Block, matrices: Matrices) -> str:
    """What a term's test is of, if its name does not say so."""
    name, own, sentences = label(term.product), set(term.product), []
    if term.full and (inner := [x for x in term.product if x not in term.full]):
        outer = [x for x in term.product if x in term.full]
        sentences.append(
            f"The test of {name} is that {label(tuple(inner))} has no effect at any level of "
            f"{label(tuple(outer))}."
        )
    wider = [
        x for block in matrices.recipe.blocks if own < set(block.product) for x in block.product
    ]
    if held := _covariates([x for x in wider if x not in own], matrices):
        sentences.append(f"The test of {name} is at {held}, not at the mean.")
    return " ".join(sentences)


def _covariates(nodes: Sequence[Node], matrices: Matrices) -> str:
    """The numeric ones, as in "age = 0, dose = 0"."""
    numeric = (x for x in dict.fromkeys(nodes) if not isinstance(matrices.values[x], Categories))
    return ", ".join(f"{x} = 0" for x in numeric)


def _why_aliased(term: Block, matrices: Matrices) -> str:
    blocks, (kept, relations, root) = matrices.recipe.blocks, matrices.recipe.aliasing
    owners, index = column_owners(blocks, matrices.values), blocks.index(term)
    parts = abs(relations) * np.linalg.norm(root, axis=0)[:, None]
    # For each column, the terms in the equation that gives it.
    involved = [
        {owner, *owners[kept][part > _ROUNDING * part.max(initial=0)]}
        for owner, part in zip(owners, parts.T, strict=True)
    ]
    others = sorted(set().union(*(x for x in involved if index in x)) - {index})
    named = [label(blocks[i].product) for i in others if blocks[i].product]
    return (
        f"It is aliased with {listing(named) or 'the intercept'}, so any test of it would depend "
        "on the coding. Leave out one of them."
    )
