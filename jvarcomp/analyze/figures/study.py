"""Which figures a design of random terms is to have, from what the user says of the study."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jvarcomp.analyze.figures.gauge import gauge
from jvarcomp.analyze.figures.heritability import heritability
from jvarcomp.analyze.figures.precision import Mean, precision
from jvarcomp.analyze.figures.variances import Terms, Variances
from jvarcomp.analyze.pipeline.classical import Classical
from jvarcomp.analyze.report.description import Fitted, Inference, Section


@dataclasses.dataclass(frozen=True)
class Study:
    """What the terms stand for.

    Attributes:
        parts: the factors of the things measured, with those that they are nested in.
        gauge, precision: whether it is a study of that kind.
        relationship: the additive relationship of the members of a `family`, which names terms.
    """

    terms: Terms
    parts: frozenset[str] = frozenset()
    gauge: bool = False
    tolerance: float | None = None
    precision: bool = False
    family: Sequence[str] = ()
    relationship: float | None = None

    def figures(self, design: Classical, fitted: Fitted, inference: Inference) -> list[Section]:
        if not (self.gauge or self.precision or self.relationship):
            return []
        fitted = design.restricted(fitted)
        components = design.components(fitted.fit.params)
        matrices, responses = [x.covariance for x in components], components[0].labels
        found, sections = Variances(matrices, inference.strata, responses, design.options), []
        if self.gauge:
            sections.append(gauge(found, self.terms, self.parts, self.tolerance))
        if self.precision:
            fixed: Any = inference.fixed
            lower, upper = np.array(fixed.lower), np.array(fixed.upper)
            mean = Mean((lower + upper) / 2, (upper - lower) / 2)
            single = len(fixed) == len(responses) and not self.parts
            sections.append(precision(found, self.terms, self.parts, mean if single else None))
        if self.relationship:
            sections.append(heritability(found, self.terms, self.family, self.relationship))
        return sections
