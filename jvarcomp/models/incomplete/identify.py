"""Refuse a pattern of observed cells that cannot identify the covariances, and say why."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from jvarcomp.models.incomplete.description import Description, PatternError, classify
from jvarcomp.models.incomplete.means import Means

Operator = Callable[[np.ndarray], np.ndarray]

_ENOUGH = 10_000
_MOST_PROBES = 16


def check_entries(description: Description) -> None:
    """Each entry must be observed, and with each of the others if their covariance is free."""
    names, row, entry = description.entries, description.row, description.entry
    for index in np.flatnonzero(np.bincount(entry, minlength=len(names)) == 0):
        raise PatternError(f"{names[index]} is never observed: drop it", "unobserved", (index,))
    if description.error_shape is not None:
        if not description.terms[0].rank:
            return
        row = description.terms[0].level[row]
    if len(names) == 1:
        return
    seen = sparse.csr_array((np.ones(len(row)), (row, entry)))
    for pair in np.argwhere((seen.T @ seen).toarray() == 0):
        raise PatternError(
            f"{names[pair[0]]} and {names[pair[1]]} are never observed together, so their "
            "covariance cannot be estimated: drop one of them",
            "apart",
            pair,
        )


def check_components(description: Description, means: Means) -> None:
    """The covariances' entries must have independent effects on that of the residuals."""
    terms = [term for term in description.terms if term.rank]
    row, width, rng = description.row, len(description.entries), np.random.default_rng(0)

    def residual(values: np.ndarray) -> np.ndarray:
        coordinates = np.bincount(means.code, values) @ means.table
        return values - (means.table @ coordinates)[means.code]

    def sharing(level: np.ndarray, one: np.ndarray, other: np.ndarray) -> Operator:
        """The covariance that a unit covariance of two effects, with these loadings, gives."""

        def apply(values: np.ndarray) -> np.ndarray:
            half = one * np.bincount(level, other * values)[level]
            return half if one is other else half + other * np.bincount(level, one * values)[level]

        return apply

    def check(operators: list[tuple[str, Operator]], entries: Sequence[int]) -> None:
        count = min(_MOST_PROBES, -(-_ENOUGH // len(row)))
        probes = [residual(rng.normal(size=len(row))) for _ in range(count)]
        images = np.array([np.concatenate([residual(f(x)) for x in probes]) for _, f in operators])
        if culprits := _dependent(images, [name for name, _ in operators]):
            raise _unidentified(description, culprits, entries)

    levels = [(term.name, term.level[row]) for term in terms]
    if description.loading is not None:
        table, place = description.loading
        columns = [x[place[row]] for x in table.T if x.any()]
        pairs = list(itertools.combinations_with_replacement(columns, 2))
        effects = [(name, sharing(level, *pair)) for name, level in levels for pair in pairs]
        return check([*effects, (description.errors, lambda values: values)], ())
    if description.error_shape is not None:
        # A low rank tells the effects from such errors even with no replicates.
        if (
            terms
            and terms[0].rank == width
            and len(classify(levels[0][1], description.entry)[1]) == len(row)
        ):
            raise _unidentified(description, (terms[0].name, description.errors), ())
    else:
        levels.append((description.errors, row))
    # Without terms, a covariance is known once its variances are. Complete rows are all alike.
    entries = range(1 if terms and len(row) == width * len(description.kind) else width)
    for first, second in itertools.combinations_with_replacement(entries, 2):
        if levels and (terms or first == second):
            masks = {i: (description.entry == i).astype(float) for i in (first, second)}
            operators = [(x, sharing(level, masks[first], masks[second])) for x, level in levels]
            check(operators, tuple(masks))


def _dependent(images: np.ndarray, names: list[str]) -> tuple[str, ...]:
    """The names of the first rows that some combination cancels."""
    gram = images @ images.T
    lengths = np.sqrt(gram.diagonal())
    for index in np.flatnonzero(lengths < 1e-6):
        return (names[index],)
    gram /= np.outer(lengths, lengths)
    for count in range(2, len(names) + 1):
        roots, vectors = np.linalg.eigh(gram[:count, :count])
        if roots[0] < 1e-13:
            return tuple(dict.fromkeys(names[i] for i in np.flatnonzero(abs(vectors[:, 0]) > 1e-5)))
    return ()


def _unidentified(
    description: Description, culprits: tuple[str, ...], entries: Sequence[int]
) -> PatternError:
    names = tuple(x.removeprefix("components.") for x in culprits)
    entries = entries if len(description.entries) > 1 else ()
    where = f" for {' with '.join(description.entries[i] for i in entries)}" * bool(entries)
    if len(names) > 1:
        why = f"tell {names[0]} apart from {' and '.join(names[1:])}{where}"
        cure = "observe some levels more often, or drop a random term"
    elif culprits[0] == description.errors:
        why = f"identify {names[0]}{where}, as the means fit them exactly"
        cure = "observe more, or use fewer fixed effects"
    else:
        why = f"identify {names[0]}{where}, as too few levels or times are seen beyond the means"
        cure = "observe more of them, or drop it"
    return PatternError(f"the observed values cannot {why}: {cure}", "component", entries, names)
