"""Draws of a design with a large pedigree, whose effects pass from parents to their young."""

from collections.abc import Sequence

import numpy as np

from jvarcomp.backend.arrays import Array, suited_to
from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.pedigree import Pedigree

# With no more recorded individuals than this, a seed gives the same draws as with their matrix.
_MOST_DENSE = 2000


def is_needed(design: MixedDesign) -> bool:
    """Whether some pedigree has too many recorded individuals for a dense root."""
    pairs = zip(design.terms, design.columns.counts, strict=True)
    return any(isinstance(x.relationship, Pedigree) and count > _MOST_DENSE for x, count in pairs)


def draw(design: MixedDesign, key: Array, centre: Array, covs: Sequence[Array]) -> Array:
    """Data (rows, responses), observed or not."""
    columns, covs = design.columns, list(covs)
    codes, counts, related = list(columns.codes), list(columns.counts), []
    for index, term in enumerate(design.terms):
        own = None
        if isinstance(term.relationship, Pedigree):
            own, codes[index] = term.relationship.pruned(term.levels)
            # The columns' slopes carry the root of the scale.
            counts[index], covs[index] = len(own), covs[index] / float(term.relatives.scale)
        elif term.relatives:
            with suited_to(design):
                own = term.relatives.among(*[np.unique(term.levels)] * 2)
        related.append(own)
    columns = columns.replace(codes=tuple(codes), counts=tuple(counts))
    return columns.draw(key, centre, covs, tuple(related))
