"""From a design and its strata to the arrays on which the likelihood works."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.backend.arrays import Array, on_numpy, xp
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.linalg.stacked import pool
from jvarcomp.mixed.columns import Basis, kron
from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.levels import check_size, classify
from jvarcomp.mixed.solvers.strata.algebra import NEGLIGIBLE, echelon
from jvarcomp.mixed.solvers.strata.blocks import Blocks
from jvarcomp.mixed.solvers.strata.decomposition import Stack
from jvarcomp.mixed.solvers.strata.reduction import Reduction, Turning
from jvarcomp.mixed.solvers.strata.repetition import mask, weight_roots


class Group(NamedTuple):
    """`K` strata, and their `C` copies that have any `X`. A block's responses vary fastest.

    Attributes:
        stratum, fixed: those of `Copies`.
        kind: (C,), that of the units from which each of those is made, or -1 for a blank.
        counts: (K, kinds), the copies of each stratum that come from the units of each kind.
    """

    blocks: Blocks
    stratum: Any
    fixed: Any
    kind: Any
    counts: Any

    @property
    def freedom(self) -> Array:
        """(K,), the number of each stratum's copies that are not listed."""
        listed = xp.asarray(self.kind >= 0, self.counts.dtype)
        return self.counts.sum(1) - pool(listed, self.stratum, len(self.counts))


class FixedColumns(NamedTuple):
    """How the `p` orthonormal columns of `X` stand to the model's fixed design.

    Attributes:
        forward, back: the map of the flat coefficients to the orthonormal ones, and its inverse.
        log_volume: the log-determinant of `back`.
        shares: (p, responses), the part of each column's squared length in each response.
        free: (p,), false for a column of zeros, which keeps an array from being empty.
        latent: (p,), true for the first columns if they stand for missing values.
        independent: whether the fixed design has full rank.
    """

    forward: Any
    back: Any
    log_volume: Any
    shares: Any
    free: Any
    latent: Any
    independent: Any

    def orthonormal(self, coefficients: Array) -> Array:
        """(p,), from the flat coefficients."""
        forward = xp.asarray(self.forward, coefficients.dtype)
        return (forward * coefficients[None, : forward.shape[1]]).sum(1)


class Slopes(NamedTuple):
    """How a term's orthonormal slopes stand to its design.

    Attributes:
        forward, back: the map of its effects to theirs, and its inverse.
        independent: whether its design has full rank.
        levels_per_row: the number of its levels over that of the rows.
        floor: the share of its variance that counts with the errors' as a scale, or None if those
            have a stratum of their own.
    """

    forward: Any
    back: Any
    independent: Any
    levels_per_row: Any
    floor: Any


class Layout(Pytree):
    """All of a design that a fit needs. No shape here depends on the sample size.

    Attributes:
        is_balanced: whether the strata are those of a classical analysis of variance: no more
            than the components, and each with whole degrees of freedom.
        value_counts: (kinds, responses), the number of values in the units of each kind.
        log_roots: (kinds,), the sum of the logs of the roots of those values' weights.
    """

    is_balanced: bool
    groups: tuple[Group, ...] = leaf()
    columns: FixedColumns = leaf()
    slopes: tuple[Slopes, ...] = leaf()
    value_counts: Any = leaf()
    log_roots: Any = leaf()

    def maps(self, unit: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """The `forward` and `back` of `Units`, if each response is measured in this `unit`."""
        identity = np.eye(len(unit), dtype=unit.dtype)
        down, up = identity / unit[None], identity * unit[None]
        return (
            (*(kron(xp.asarray(x.forward, unit.dtype), down) for x in self.slopes), down),
            (*(kron(xp.asarray(x.back, unit.dtype), up) for x in self.slopes), up),
        )


def lay_out(
    design: MixedDesign,
    slopes: Sequence[Slopes],
    rotation: Any,
    stacks: Sequence[Stack],
    patterns: np.ndarray,
    kinds: np.ndarray | None = None,
    holes: Any = (),
) -> tuple[Layout, Reduction]:
    """The layout of a design with these strata, and the way to reduce data to them.

    Args:
        patterns: (codes, responses), what each code of a `Stack`'s pattern has.
        kinds: (rows,), if the copies from units of different kinds must be kept apart.
        holes: (holes, 2), the rows and responses of missing values that the strata count as
            there. Each is an unknown with a flat prior: a latent coefficient.
    """
    observed, roots, latent = mask(design), weight_roots(design), len(holes)
    kinds = np.zeros(len(roots), int) if kinds is None else kinds
    with on_numpy():
        basis = _orthonormal(design, observed, roots)
        fixed = basis.vectors
        if latent:
            check_size(observed.size * latent, f"{len(roots):,} rows with {latent:,} holes")
            marks = np.zeros((*observed.shape, latent))
            marks[*holes.T, np.arange(latent)] = 1
            fixed = np.hstack([marks.reshape(-1, latent), fixed])
        rotated = rotation.forward(fixed.reshape(len(roots), -1))
        groups, turnings = zip(*(_group(x, rotated, patterns, kinds) for x in stacks), strict=True)

        listed = [x.fixed.reshape(len(x.fixed), -1, fixed.shape[1]) for x in groups]
        turn = _by_strata(groups, [x[..., latent:] for x in listed])
        listed = [np.concatenate([x[..., :latent], x[..., latent:] @ turn], 2) for x in listed]
        alike = np.eye(observed.size // len(fixed))  # For the responses that share each column.
        groups = tuple(
            x._replace(fixed=np.kron(y, alike[None])) for x, y in zip(groups, listed, strict=True)
        )
        layout = Layout(
            _is_balanced(groups),
            groups,
            _columns(design, groups, basis, turn, latent),
            tuple(slopes),
            pool(observed * 1.0, kinds, kinds.max() + 1),
            np.bincount(kinds, observed.sum(1) * np.log(roots[:, 0])),
        )
    return layout, Reduction(latent, roots, observed, basis.vectors @ turn, rotation, turnings)


def _orthonormal(design: MixedDesign, observed: np.ndarray, roots: np.ndarray) -> Basis:
    """The weighted fixed design: (rows, columns) if all responses have it, or else (values, p)."""
    fixed, responses = np.asarray(design.fixed, float), design.responses
    is_whole = (observed == observed[:, :1]).all()
    if not design.coefficients:
        rows = len(fixed) if is_whole else observed.size
        return Basis(np.zeros((rows, 1)), np.eye(1), np.eye(1), np.ones(1, bool))
    if responses == 1 or (fixed.ndim == 2 and is_whole):
        weights = roots * observed[:, :1]
        basis = Basis.of(fixed.reshape(len(fixed), -1), weights)
    else:
        fixed = fixed if fixed.ndim == 3 else np.kron(fixed[:, None], np.eye(responses))
        weights = (roots * observed).reshape(-1, 1)
        basis = Basis.in_turn(fixed.reshape(len(weights), -1), weights)
    if not basis.independent.all():  # Every fit is degenerate, and any finite numbers will do.
        identity = np.eye(len(basis.back))
        return Basis(np.zeros(basis.vectors.shape), identity, identity, basis.independent)
    return basis._replace(vectors=basis.vectors * weights)


def _group(
    stack: Stack, rotated: np.ndarray, patterns: np.ndarray, kinds: np.ndarray
) -> tuple[Group, Turning]:
    """The group of a stack, whose `fixed` is as yet (C, s, the rotated columns)."""
    kind, counts = kinds[stack.source], np.zeros((len(stack.pattern), kinds.max() + 1))
    np.add.at(counts, (stack.stratum, kind), stack.freedom)
    alike = classify(stack.stratum, kind)[0]
    turning, examples = Turning.of(stack.places, stack.stratum, alike, rotated)
    stratum, kind = (stack.stratum[examples], kind[examples]) if len(examples) else ([0], [-1])
    group = Group(
        Blocks.of(stack.designs, patterns[stack.pattern] & (stack.pattern >= 0)[..., None]),
        np.array(stratum, np.int32),
        turning.listed(rotated),
        np.array(kind, np.int32),
        counts.round(),
    )
    return group, turning


def _by_strata(groups: Sequence[Group], listed: Sequence[np.ndarray]) -> np.ndarray:
    """A rotation of the columns of `X`, which leaves the later ones out of the innermost strata.

    Their information is then not lost beside the others', however large an outer variance is.
    """
    width, sizes = listed[0].shape[2], []
    for group, own in zip(groups, listed, strict=True):
        squares = np.sum([(x * x).sum((2, 3)) for x in group.blocks.designs], 0)[group.stratum]
        sizes.append(squares.reshape(*own.shape[:2], -1).max(2).ravel().astype(np.float32))
    rows = np.concatenate([x.reshape(-1, width) for x in listed])
    rows = rows[np.argsort(np.concatenate(sizes), kind="stable")]
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    real = np.flatnonzero(lengths > NEGLIGIBLE**0.5)[: 4 * width]
    # The small identity completes the basis, and leads only when the rows are used up.
    columns = np.hstack([(rows[real] / lengths[real]).T, 1e-6 * np.eye(width)])
    return echelon(columns[None], NEGLIGIBLE)[0]


def _columns(
    design: MixedDesign, groups: Sequence[Group], basis: Basis, turn: np.ndarray, latent: int
) -> FixedColumns:
    count, responses, width = design.coefficients, design.responses, groups[0].fixed.shape[2]
    alike, is_latent = np.eye((width - latent) // len(turn)), np.arange(width) < latent
    forward, back = kron(turn.T @ basis.forward, alike), kron(basis.back @ turn, alike)
    shares = np.sum([(x.fixed**2).reshape(-1, responses, width).sum(0) for x in groups], 0).T
    return FixedColumns(
        np.vstack([np.zeros((latent, count)), forward[:, :count]]),
        np.hstack([np.zeros((count, latent)), back[:count]]),
        len(alike) * np.log(abs(basis.back.diagonal())).sum(),
        np.where(shares.any(1)[:, None], shares, 1 / responses),
        is_latent | (count > 0),
        is_latent,
        basis.independent.all(),
    )


def _is_balanced(groups: Sequence[Group]) -> bool:
    """See `Layout`. A stratum that `X` takes up wholly does not count."""
    freedom = []
    for group in groups:
        taken = np.bincount(group.stratum, (group.fixed**2).sum((1, 2)), len(group.counts))
        freedom.append(group.counts.sum(1) - taken / (1 - group.blocks.padding).sum(1))
    left = np.concatenate(freedom)
    is_whole = (abs(left - left.round()) < 1e-8).all()
    return bool(is_whole and (left > 0.5).sum() <= len(groups[0].blocks.designs))
