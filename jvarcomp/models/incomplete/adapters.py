"""Each wrapped model in the common form. An `index` has each value's place on each axis."""

import functools
from typing import Any

import numpy as np

from jvarcomp.backend.arrays import Array, is_traced, xp
from jvarcomp.mixed.levels import PatternError, classify, number
from jvarcomp.models.growth import GrowthCurve
from jvarcomp.models.incomplete.description import Description, Term
from jvarcomp.models.multiway import MultiWay
from jvarcomp.models.multiway.means import design_rows
from jvarcomp.models.multiway.terms import expand
from jvarcomp.models.oneway import OneWay
from jvarcomp.models.profile import Profile
from jvarcomp.models.twoway import TwoWay

Index = tuple[np.ndarray, ...]


def axes(model: Any) -> dict[str, int]:
    """The names and lengths of the axes of the model's complete data."""
    match model:
        case OneWay():
            names = ["groups", "replicates", "responses"]
        case Profile():
            names = ["subjects", "occasions", "responses"]
        case GrowthCurve():
            names = ["subjects", "occasions"]
        case TwoWay():
            names = ["subjects", "columns"]
        case MultiWay():
            return {f"levels of {x}": n for x, n in model.factors} | {"responses": model.responses}
        case _:
            raise TypeError(
                "Incomplete takes a OneWay, Profile, GrowthCurve, TwoWay or MultiWay, "
                f"not {type(model).__name__}"
            )
    return {name: getattr(model, name) for name in names}


@functools.singledispatch
def describe(model: Any, index: Index) -> Description:
    """The values at `index`, in the common form."""
    raise NotImplementedError


@describe.register
def _oneway(model: OneWay, index: Index) -> Description:
    group, replicate, response = index
    (row, first), identity = _rows(model, group, replicate), np.eye(model.responses)
    shape = identity if model.error_shape is None else model.error_shape
    return Description(
        row,
        response,
        _names("response", model.responses),
        kind=np.zeros(len(first), int),
        design=lambda rows, entries: identity[entries],
        terms=(Term.of("effect_cov", model.rank_bound, group[first]),),
        error_shape=shape if model.errors == "spherical" else None,
        restricted=model.method == "reml",
    )


@describe.register
def _profile(model: Profile, index: Index) -> Description:
    subject, occasion, response = index
    free, size = model.errors == "unstructured", model.responses
    for time in np.flatnonzero(np.bincount(occasion, minlength=model.occasions) == 0):
        raise PatternError(f"occasion {time} is never observed: drop it", "unobserved")
    row, first = classify(subject) if free else _rows(model, subject, occasion)
    group = np.repeat(np.arange(model.groups), model.group_sizes)[subject[first]]
    start = np.zeros_like(group) if free else occasion[first] * size

    def design(rows: np.ndarray, entries: np.ndarray) -> np.ndarray:
        mean = _indicators(start[rows] + entries, model.occasions * size)
        shifts = _indicators(group[rows] * size + entries % size, (model.groups - 1) * size)
        return np.hstack([mean, shifts]) if model.shifted else mean

    names, kind = _names("response", size), classify(group, start)[0]
    common = Description(row, response, names, kind, design, restricted=model.method == "reml")
    if not free:
        return common._replace(terms=(Term.of("effect_cov", model.rank_bound, subject[first]),))
    times = _names("occasion", model.occasions)
    names = tuple(f"{name} at {time}" for time in times for name in names) if size > 1 else times
    return common._replace(entry=occasion * size + response, entries=names)


@describe.register
def _growth(model: GrowthCurve, index: Index) -> Description:
    subject, occasion = index
    curves, between = model.space().coefficients, model.between_design
    between = between @ xp.asarray(curves.basis) if len(model.constraints) else between
    known, alike = (model.between_design, model.covariates), np.arange(model.subjects)
    if not is_traced(known):
        alike = classify(*map(number, np.hstack(known).T))[0]
    free = model.errors == "unstructured"
    row, first = classify(subject) if free else (np.arange(len(subject)),) * 2

    def design(rows: np.ndarray, entries: np.ndarray) -> Array:
        who, when = subject[first[rows]], entries if free else occasion[rows]
        parts = [_pairs(between[who], model.within_design[when])]
        if model.covariates.size:
            parts.append(_pairs(model.covariates[who], _indicators(when, model.occasions)))
        return xp.concatenate(parts, 1)

    counts = between.shape[1] * model.terms, model.covariates.shape[1] * model.occasions
    common = Description(
        row,
        occasion,
        _names("occasion", model.occasions),
        alike[subject[first]],
        design,
        restricted=np.repeat([model.method == "reml", model.method != "ml"], counts),
        orthonormal=model.method == "residual",
    )
    if free:
        return common
    return common._replace(
        entry=np.zeros_like(row),
        entries=("the response",),
        kind=classify(common.kind, occasion)[0],
        terms=(Term.of("effect_cov", model.random_terms, subject),),
        slopes=model.within_design[occasion, : model.random_terms] if model.random_terms else None,
    )


@describe.register
def _twoway(model: TwoWay, index: Index) -> Description:
    (row, first), means = classify(index[0]), model.space().mean
    kind = np.repeat(np.arange(model.rows), model.sizes)[index[0][first]]
    left, right = (means.left / means.weights), means.right
    down, across = means.entries

    def design(rows: np.ndarray, entries: np.ndarray) -> Array:
        return left[np.ix_(kind[rows], down)] * right[np.ix_(entries, across)]

    names, reml = _names("column", model.columns), model.method == "reml"
    return Description(row, index[1], names, kind, design, restricted=reml, orthonormal=True)


@describe.register
def _multiway(model: MultiWay, index: Index) -> Description:
    layout, (row, first) = model.layout, classify(*index[:-1])
    levels = dict(zip(layout.names, (axis[first] for axis in index), strict=False))
    fixed = [levels[name] for term in expand(model.fixed, layout.names) for name in term]

    def design(rows: np.ndarray, entries: np.ndarray) -> np.ndarray:
        coding = design_rows(layout, model.coding, [place[rows] for place in levels.values()])
        return _pairs(coding, _indicators(entries, model.responses))

    return Description(
        row,
        index[-1],
        _names("response", model.responses),
        kind=classify(np.zeros(len(first), int), *fixed)[0],
        design=design,
        terms=tuple(
            Term.of(f"components.{name}", rank, *(levels[x] for x in factors(model, name)))
            for name, rank in zip(model.random, model.rank_bounds, strict=False)
        ),
        errors="components.residual",
        restricted=model.method == "reml",
    )


def empty_cells(model: Any, index: Index) -> list[str]:
    """Where a `TwoWay` has no data. Its free means are rotated, so their names would not say."""
    if not isinstance(model, TwoWay):
        return []
    seen = np.zeros((model.rows, model.columns), bool)
    seen[np.repeat(np.arange(model.rows), model.sizes)[index[0]], index[1]] = True
    return [f"the mean of row {row} in column {column}" for row, column in np.argwhere(~seen)]


def factors(model: MultiWay, term: str) -> tuple[str, ...]:
    return expand(term, model.layout.names)[0]


def _rows(model: Any, *places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's row, and each row's first value. One response keeps the order of its values."""
    order = np.arange(len(places[0]))
    return (order, order) if model.responses == 1 else classify(*places)


def _names(word: str, count: int) -> tuple[str, ...]:
    return tuple(f"{word} {i}" for i in range(count))


def _indicators(codes: np.ndarray, count: int) -> np.ndarray:
    return (codes[:, None] == np.arange(count)).astype(float)


def _pairs(left: Array, right: Array) -> Array:
    """The Kronecker products of corresponding rows."""
    return (left[:, :, None] * right[:, None]).reshape(len(left), left.shape[1] * right.shape[1])
