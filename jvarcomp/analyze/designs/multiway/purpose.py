"""What a layout was made for: ratings, a gauge study, a precision study or families."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jvarcomp.analyze.designs.multiway.crossing import Crossing
from jvarcomp.analyze.figures import ratings as intraclass
from jvarcomp.analyze.figures.gauge import check_tolerance
from jvarcomp.analyze.figures.heritability import relatedness
from jvarcomp.analyze.figures.study import Study
from jvarcomp.analyze.figures.variances import Terms
from jvarcomp.analyze.options import Options
from jvarcomp.analyze.reading import InputError, Table
from jvarcomp.analyze.reading.errors import listing, quote
from jvarcomp.analyze.report.description import Derived, Section, share


def study(
    table: Table,
    crossing: Crossing,
    responses: int,
    part: Sequence[str],
    tolerance: Any,
    precision: bool,
    relatives: Any,
    family: Sequence[str],
) -> Study:
    """The study that these options of `multiway` describe."""

    def with_parents(factors: Sequence[str]) -> frozenset[str]:
        return frozenset(x for name in factors for x in (name, *crossing.parents[name]))

    for name in (part := [table.name(name) for name in part]):
        if name not in crossing.factors:
            raise InputError(
                f"The part {quote(name)} is not a factor of the terms. Name one of "
                f"{listing(list(crossing.factors))}."
            )
    if tolerance is not None:
        check_tolerance(tolerance, responses, bool(part))
    names = list(crossing.random)
    terms = Terms(names, [with_parents(crossing.members[name]) for name in names])
    if family and relatives is None:
        raise InputError("Say what the members of a family are (--relatives), such as half-sibs.")
    if relatives is not None and not family and len(names) > 1:
        raise InputError(f"Name the terms that relatives share (--family), from {listing(names)}.")

    def term(text: str) -> str:
        factors = [table.name(x) for x in ([text] if table.has(text) else text.split(":"))]
        if set(factors) <= set(crossing.factors) and with_parents(factors) in terms.factors:
            return names[terms.factors.index(with_parents(factors))]
        raise InputError(f"The family {quote(text)} is no random term. There are {listing(names)}.")

    if _is_two_way(crossing) and not (part or precision or relatives) and responses == 1:
        table.note(
            "If one factor is the things measured or rated, name it with part (--part) for the "
            "intraclass correlations or the gauge study."
        )
    rated = _is_rated(crossing, frozenset(part), responses)
    return Study(
        terms,
        with_parents(part),
        gauge=tolerance is not None or bool(part and not rated and not precision),
        tolerance=tolerance,
        precision=precision,
        family=list(dict.fromkeys(map(term, family))) or names,
        relationship=None if relatives is None else relatedness(relatives),
    )


def ratings(
    study: Study, crossing: Crossing, values: np.ndarray, responses: list[str], options: Options
) -> list[Section]:
    if study.gauge or study.precision or not _is_rated(crossing, study.parts, len(responses)):
        return []
    subjects, raters = sorted(crossing.factors.values(), key=lambda x: x.name not in study.parts)
    return intraclass.ratings(subjects.codes, raters.codes, values[:, 0], responses[0], options)


def shares(study: Study, responses: Sequence[str]) -> list[Derived]:
    """The shares of a measuring system: the residual, and the random terms that are not parts."""
    if study.relationship:
        return []
    system, residual = study.terms.within(study.parts), study.terms.residual
    chosen = {"repeatability share": residual, "reproducibility share": system & ~residual}
    if not system.all():
        chosen |= {"gauge R&R share": system, "intraclass correlation": ~system}

    def portion(members: np.ndarray, *matrices: np.ndarray) -> np.ndarray:
        own = (x for x, member in zip(matrices, members, strict=True) if member)
        return share(sum(own, 0 * matrices[0]), *matrices)

    return [Derived(name, functools.partial(portion, x), responses) for name, x in chosen.items()]


def _is_two_way(crossing: Crossing) -> bool:
    return len(crossing.factors) == 2 and not any(crossing.parents.values())


def _is_rated(crossing: Crossing, parts: frozenset[str], responses: int) -> bool:
    """Whether each part has at most one value from each level of one other factor."""
    once = crossing.replicates.max() == 1
    return bool(_is_two_way(crossing) and once and len(parts) == responses == 1)
