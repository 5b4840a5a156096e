"""Draws of the terms' effects, apart from the data that they make."""

from collections.abc import Sequence

import numpy as np

from jvarcomp.backend.arrays import Array, suited_to, xp
from jvarcomp.core.compilation import compiled
from jvarcomp.linalg import square_root
from jvarcomp.linalg.stacked import pick, product
from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.pedigree import Pedigree
from jvarcomp.mixed.terms import Term
from jvarcomp.sampling import keys


def draw(design: MixedDesign, key: Array, covs: Sequence[Array]) -> tuple[list[Array], Array]:
    """Each term's effects, with the rows that `predict` gives it, and all that they add to the
    data, (rows, responses). A row whose level is not below its term's count gets NaN."""
    effects, total = [], xp.zeros((len(design.fixed), design.responses), covs[-1].dtype)
    for index, (term, cov) in enumerate(zip(design.terms, covs, strict=False)):
        codes = term.codes if term.relationship is None else term.levels
        count = term.level_count if term.relationship is None else len(term.relationship)
        noise = keys.normal(keys.fold_in(key, index), (count, len(cov)), cov.dtype)
        effects.append(_correlate(_relate(term, noise), cov))
        total = total + _added(effects[-1], codes, term.design, total)
    return effects, total


def _relate(term: Term, noise: Array) -> Array:
    """Independent rows, turned into rows whose covariance is the term's relationship."""
    if term.relationship is None:
        return noise
    if isinstance(term.relationship, Pedigree):
        return term.relationship.draw(noise)
    with suited_to(term.relationship):
        roots, vectors = xp.linalg.eigh(term.relationship)
        root = vectors * xp.maximum(roots, 0)[None] ** 0.5
    return product(xp.asarray(root, noise.dtype), noise)


@compiled
def _correlate(noise: Array, cov: Array) -> Array:
    return product(noise, square_root(cov).T)


@compiled
def _added(effects: Array, codes: Array, slopes: Array, like: Array) -> Array:
    rows, responses = like.shape
    own = pick(effects, xp.clip(codes, 0, len(effects) - 1)).reshape(rows, -1, responses)
    if slopes is not None:
        own = product(xp.asarray(slopes, like.dtype)[:, None], own)
    return xp.where(((codes >= 0) & (codes < len(effects)))[:, None], own[:, 0], np.nan)
