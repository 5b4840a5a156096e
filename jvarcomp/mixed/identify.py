"""Find what a design and its pattern cannot identify, and say why. All NumPy."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.backend.arrays import on_numpy
from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.levels import PatternError, classify
from jvarcomp.mixed.structures import Free, Structure

Operator = Callable[[np.ndarray], np.ndarray]

# Random vectors with so many entries between them tell any two effects apart.
_ENOUGH, _MOST_PROBES = 10_000, 16


class Effects(NamedTuple):
    """A term: each row's level, its (rows, slopes) of about unit size, and its `relationship`."""

    name: str
    level: np.ndarray
    rank: int
    slopes: Any = None
    relationship: Any = None


class Observations(NamedTuple):
    """The observed values, and the covariances that are to be estimated from them.

    Attributes:
        row, entry: for each value, its row, and its place there.
        entries: what each place in a full row is called.
        errors: the name of the errors' covariance.
        spherical: whether that is known but for one factor.
    """

    row: np.ndarray
    entry: np.ndarray
    entries: tuple[str, ...]
    terms: Sequence[Effects]
    errors: str
    spherical: bool = False
    weights: Any = None


def check_design(
    design: MixedDesign, structures: Sequence[Structure], bounds: Sequence[int]
) -> None:
    """All the checks, for components with these structures and these bounds on their ranks."""
    columns, shape = design.columns, (len(design.fixed), design.responses)
    mask = np.ones(shape, bool) if design.observed is None else design.observed
    terms = []
    for term, codes, bound, basis in zip(
        design.terms, columns.codes, bounds, columns.bases[1:], strict=False
    ):
        if term.relationship is None:
            terms.append(Effects(term.name, codes, bound, basis.vectors))
        else:
            slopes = basis.vectors / term.relatives.scale**0.5
            terms.append(Effects(term.name, term.levels, bound, slopes, term.relationship))
    entry, row = np.nonzero(mask.T)
    names = tuple(f"response {i}" for i in range(design.responses))
    seen = Observations(row, entry, names, terms, "residual", False, design.weights)
    check_entries(seen)
    fixed = columns.bases[0].vectors
    if columns.kinds is not None:
        residual = projector(fixed[columns.kinds[row, entry]], np.arange(len(row)))
    else:
        residual = _projector_by_response(
            fixed if columns.free.any() else fixed[:, :0], mask, names
        )
    if not all(x.is_free for x in structures) or design.error_levels is not None:
        return _check_parameters(seen, residual, design, structures, bounds)
    try:
        check_components(seen, residual)
    except PatternError:
        if all(x in (0, y.dimension) for x, y in zip(bounds, structures, strict=True)):
            raise
        # A matrix of low rank has fewer parameters than entries, which may be few enough.
        _check_parameters(seen, residual, design, structures, bounds)


def _projector_by_response(fixed: np.ndarray, mask: np.ndarray, names: Sequence[str]) -> Operator:
    """What takes the observed values, a response after another, to their residuals."""
    bases: list[tuple[np.ndarray, np.ndarray]] = []
    for index, rows in enumerate(mask.T):
        if index and (rows == mask[:, index - 1]).all():
            bases.append(bases[-1])
            continue
        columns = fixed if rows.all() else fixed[rows]
        roots, vectors = np.linalg.eigh(columns.T @ columns)
        if len(roots) and roots[0] < 1e-13 * roots[-1]:
            raise PatternError(
                f"the rows in which {names[index]} is observed cannot identify all the fixed "
                "effects: drop the columns or levels that they lack",
                "fixed",
                (index,),
            )
        bases.append((columns, vectors / roots @ vectors.T))
    ends = np.cumsum(mask.sum(0))[:-1]

    def residual(values: np.ndarray) -> np.ndarray:
        pairs = zip(np.split(values, ends), bases, strict=True)
        return np.concatenate([y - x @ (inverse @ (y @ x)) for y, (x, inverse) in pairs])

    return residual


def projector(table: np.ndarray, kinds: np.ndarray) -> Operator:
    """What takes values to their residuals, if their design is these rows of a table."""
    inverse = np.linalg.pinv(table.T * np.bincount(kinds) @ table, hermitian=True)
    return lambda values: values - (table @ (np.bincount(kinds, values) @ table @ inverse))[kinds]


def check_entries(seen: Observations) -> None:
    """Each entry must be observed, and with each of the others if their covariance is free."""
    names, row, entry = seen.entries, seen.row, seen.entry
    for index in np.flatnonzero(np.bincount(entry, minlength=len(names)) == 0):
        raise PatternError(f"{names[index]} is never observed: drop it", "unobserved", (index,))
    if len(names) == 1 or (seen.spherical and not seen.terms[0].rank):
        return
    row = seen.terms[0].level[row] if seen.spherical else row
    together = np.zeros((row.max() + 1, len(names)), np.float32)
    together[row, entry] = 1
    for pair in np.argwhere(together.T @ together == 0):
        raise PatternError(
            f"{names[pair[0]]} and {names[pair[1]]} are never observed together, so their "
            "covariance cannot be estimated: drop one of them",
            "apart",
            pair,
        )


def check_components(seen: Observations, residual: Operator) -> None:
    """The covariances' entries must have independent effects on that of the values' `residual`.

    Their effects on a few random vectors tell, at a cost in proportion to the values.
    """
    terms = [term for term in seen.terms if term.rank]
    row, width, probes = seen.row, len(seen.entries), _probes(seen, residual)
    if not seen.spherical:
        terms.append(_errors(seen))
    # A low rank tells the effects from spherical errors even with no replicates.
    full = seen.spherical and terms and terms[0].rank == width
    if full and len(classify(terms[0].level[row], seen.entry)[1]) == len(row):
        raise _unidentified(seen, (terms[0].name, seen.errors), ())

    # Complete rows are all alike. Without terms, a covariance is known once its variances are.
    complete = len(row) == width * np.count_nonzero(np.bincount(row))
    entries = range(1 if complete and len(terms) > 1 else width)
    for pair in itertools.combinations_with_replacement(entries, 2):
        if not terms or (terms[0].name == seen.errors and pair[0] != pair[1]):
            continue
        names, images = [], []
        for term in terms:
            for operator in _sharing(seen, term, *pair):
                names.append(term.name)
                images.append(np.concatenate([residual(operator(x)) for x in probes]))
        if culprits := _dependent(np.array(images), names):
            raise _unidentified(seen, culprits, tuple(dict.fromkeys(pair)))


def _check_parameters(
    seen: Observations,
    residual: Operator,
    design: MixedDesign,
    structures: Sequence[Structure],
    bounds: Sequence[int],
) -> None:
    """`check_components` for the structures' parameters, at an arbitrary point of each."""
    rng, errors = np.random.default_rng(0), _errors(seen)
    if design.error_times is not None:  # A decay in time is like no term, but its variance may be.
        structures, bounds = [*structures[:-1], Free(1)], [*bounds[:-1], 1]
    elif design.error_levels is not None:
        visits = design.with_visit_term.terms[-1]
        errors = Effects(
            errors.name, visits.levels, visits.slopes, visits.design / visits.design.max()
        )
    maps = [np.kron(x.forward, np.eye(design.responses)) for x in design.columns.bases[1:]]
    maps.append(np.eye(structures[-1].dimension))
    probes, names, images = _probes(seen, residual), [], []
    for term, structure, bound, forward in zip(
        [*seen.terms, errors], structures, bounds, maps, strict=True
    ):
        directions = _tangent(structure, bound, forward, rng)
        names += [term.name] * len(directions)
        images += list(_images(seen, term, directions, probes, residual))
    if names and (culprits := _dependent(np.array(images), names)):
        raise _unidentified(seen, culprits, ())


def _tangent(structure: Structure, bound: int, forward: np.ndarray, rng: Any) -> np.ndarray:
    """(parameters, size, size), a component's derivatives in the units that `forward` leads to."""
    size = structure.dimension
    if not bound:
        return np.zeros((0, size, size))
    if structure.is_free and bound < size:
        rows, columns = np.tril_indices(size, 0, bound)
        halves = np.eye(size)[rows, :, None] * rng.normal(size=(bound, size))[columns, None]
        return halves + halves.mT
    with on_numpy():
        deviations = rng.uniform(1, 2, size) / np.linalg.norm(forward, axis=0)
        parameters = structure.parameters(np.outer(deviations, deviations) * (np.eye(size) + 1.5))
        count, order = structure.blocks
        directions, first, _ = structure.chart(parameters, np.tile(np.eye(order), (count, 1, 1)))
    if structure.is_free:
        return directions
    directions = directions if first is None else np.tensordot(first, directions, 1)
    directions = forward @ directions @ forward.T
    return directions / np.linalg.norm(directions, axis=(1, 2), keepdims=True)


def _images(
    seen: Observations,
    term: Effects,
    directions: np.ndarray,
    probes: list[np.ndarray],
    residual: Operator,
) -> Iterator[np.ndarray]:
    """For each direction of a term's covariance, its effect on the probes' residuals."""
    level, width = term.level[seen.row], len(seen.entries)
    slopes = np.ones((len(level), 1)) if term.slopes is None else term.slopes[seen.row]
    design = (slopes.T[:, None] * (seen.entry == np.arange(width)[:, None])).reshape(-1, len(level))
    size = 0 if term.relationship is None else len(term.relationship)
    sums = np.array([[np.bincount(level, x * y, size) for x in design] for y in probes])
    if size:
        sums = (term.relationship @ sums.reshape(-1, size).T).T.reshape(sums.shape)
    sums = sums[..., level]
    for direction in directions:
        used = np.flatnonzero(direction.any(0))
        weights = direction[np.ix_(used, used)] @ design[used]
        yield np.concatenate([residual(x) for x in (weights * sums[:, used]).sum(1)])


def _probes(seen: Observations, residual: Operator) -> list[np.ndarray]:
    """The residuals of a few random vectors."""
    rng, count = np.random.default_rng(0), min(_MOST_PROBES, -(-_ENOUGH // len(seen.row)))
    return [residual(rng.normal(size=len(seen.row))) for _ in range(count)]


def _errors(seen: Observations) -> Effects:
    """Independent errors, as a term with a level for each row."""
    noise = None if seen.weights is None else (seen.weights / seen.weights.mean())[:, None] ** -0.5
    return Effects(seen.errors, np.arange(seen.row.max() + 1), len(seen.entries), noise)


def _sharing(seen: Observations, term: Effects, first: int, second: int) -> list[Operator]:
    """The values' covariance for a unit of each entry of the term's that joins these responses."""
    level, slopes = term.level[seen.row], [1.0] if term.slopes is None else term.slopes[seen.row].T
    size = 0 if term.relationship is None else len(term.relationship)
    left, right = ([x * (seen.entry == i) for x in slopes] for i in (first, second))

    def shared(values: np.ndarray) -> np.ndarray:
        sums = np.bincount(level, values, size)
        return (term.relationship @ sums if size else sums)[level]

    def operator(one: np.ndarray, other: np.ndarray) -> Operator:
        if one is other:
            return lambda values: one * shared(one * values)
        return lambda values: one * shared(other * values) + other * shared(one * values)

    if first == second:
        return list(itertools.starmap(operator, itertools.combinations_with_replacement(left, 2)))
    return list(itertools.starmap(operator, itertools.product(left, right)))


def _dependent(images: np.ndarray, names: list[str]) -> tuple[str, ...]:
    """The names of the first rows that some combination cancels."""
    gram = images @ images.T
    lengths = np.sqrt(gram.diagonal())
    if (lengths < 1e-6).any():
        return (names[(lengths < 1e-6).argmax()],)
    gram /= np.outer(lengths, lengths)
    if np.linalg.eigvalsh(gram)[0] >= 1e-13:
        return ()
    for count in range(2, len(names) + 1):
        roots, vectors = np.linalg.eigh(gram[:count, :count])
        if roots[0] < 1e-13:
            break
    return tuple(dict.fromkeys(names[i] for i in np.flatnonzero(abs(vectors[:, 0]) > 1e-5)))


def _unidentified(
    seen: Observations, culprits: tuple[str, ...], entries: Sequence[int]
) -> PatternError:
    names = tuple(x.removeprefix("components.") for x in culprits)
    entries = entries if len(seen.entries) > 1 else ()
    where = f" for {' with '.join(seen.entries[i] for i in entries)}" * bool(entries)
    if len(names) > 1:
        why = f"tell {names[0]} apart from {' and '.join(names[1:])}{where}"
        cure = "observe some levels more often, or drop a random term"
    elif culprits[0] == seen.errors:
        why = f"identify {names[0]}{where}, as the means fit them exactly"
        cure = "observe more, or use fewer fixed effects"
    else:
        why = f"identify {names[0]}{where}, as too few levels or times are seen beyond the means"
        cure = "observe more of them, or drop it"
    return PatternError(f"the observed values cannot {why}: {cure}", "component", entries, names)
