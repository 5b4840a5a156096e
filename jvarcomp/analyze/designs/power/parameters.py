"""Parameters as a user states them, by name, to the engine's arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jvarcomp.analyze.designs.mixed.grid import unknown
from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.reading.errors import counted, listing, quote

# A root of a correlation matrix may be this far below zero, from rounding what was typed.
_ROUNDING = 1e-8


def read_coefficients(given: Any, names: Sequence[str], others: np.ndarray) -> np.ndarray:
    """A number for each of `names`, from a dict of some of them or a list of all.

    Those that are not named are taken from `others`.
    """
    if given is None:
        return others
    if not isinstance(given, Mapping | pd.Series):
        values = _numbers(given, "The coefficients").ravel()
        if len(values) != len(names):
            raise InputError(
                f"There are {counted(len(names), 'coefficient')}, not {len(values)}: "
                f"{listing(names)}. Give them all in order, or some by name in a dict."
            )
        return values
    values = others.copy()
    for name, value in given.items():
        if name not in names:
            raise unknown(name, "a coefficient", names)
        number = _numbers(value, f"The value for {quote(name)}")
        if number.size != 1:
            raise InputError(f"The value for {quote(name)} must be one number.")
        values[names.index(name)] = number.item()
    return values


def read_components(
    given: Any, effects: Mapping[str, Sequence[str]], others: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """A covariance matrix of each component's `effects`, as it is `given` or else in `others`."""
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise InputError(f"components must be a dict with the keys {listing(list(effects))}.")
    for name in given:
        if name not in effects:
            raise unknown(name, "a component", effects)
    if missing := [name for name in effects if name not in given and name not in others]:
        needs = "; ".join(f"{quote(x)} needs {_wanted(effects[x])}" for x in missing)
        raise InputError(
            f"Not every variance is stated: {needs}. Give them as components (--component "
            "NAME=X), or give the formula a response to take them from a pilot."
        )
    return {
        name: _covariance(name, given[name], own) if name in given else others[name]
        for name, own in effects.items()
    }


def _wanted(effects: Sequence[str]) -> str:
    return "a variance" if len(effects) == 1 else f"a covariance matrix of {listing(effects)}"


def _covariance(name: str, value: Any, effects: Sequence[str]) -> np.ndarray:
    """A matrix, from itself or from a list: of variances, its lower triangle, or all its rows."""
    size, what = len(effects), f"The component {quote(name)}"
    if isinstance(value, pd.DataFrame) and set(value.index) == set(value) == set(effects):
        value = value.loc[effects, effects]
    numbers, lower = _numbers(value, what), np.tril_indices(size)
    if numbers.shape in ((size, size), (size * size,)) or numbers.size == size == 1:
        matrix = numbers.reshape(size, size)
    elif numbers.shape == (size,):
        matrix = np.diag(numbers)
    elif numbers.shape == lower[0].shape:
        matrix = np.zeros((size, size))
        matrix[lower] = matrix[lower[::-1]] = numbers
    else:
        forms = (
            f" Give the matrix, its {size} variances, or the {len(lower[0])} entries of its lower "
            "triangle by rows."
        )
        raise InputError(
            f"{what} needs {_wanted(effects)}, and has {counted(numbers.size, 'number')}."
            + forms * (size > 1)
        )
    _require_semidefinite(what, matrix, effects)
    return (matrix + matrix.T) / 2


def _require_semidefinite(what: str, matrix: np.ndarray, effects: Sequence[str]) -> None:
    variances = matrix.diagonal()
    if variances.min() < 0:
        raise InputError(f"{what} has a negative variance, {variances.min():g}. Make it 0 or more.")
    most = np.sqrt(np.outer(variances, variances))
    if (abs(matrix - matrix.T) > _ROUNDING * most).any():
        raise InputError(f"{what} is not symmetric. Give each covariance the same value twice.")
    if (excess := abs(matrix) > most * (1 + _ROUNDING)).any():
        row, column = np.argwhere(excess)[0]
        raise InputError(
            f"{what} is not semidefinite: the covariance of {quote(effects[row])} and "
            f"{quote(effects[column])} is {matrix[row, column]:g}, and their variances allow at "
            f"most {most[row, column]:.4g} in size. Give variances and covariances, not standard "
            "deviations or correlations."
        )
    least = np.linalg.eigvalsh(matrix / np.where(most > 0, most, 1))[0]
    if least < -_ROUNDING:
        raise InputError(
            f"{what} is not semidefinite: its correlations cannot all hold at once, as their "
            f"matrix has the root {least:.3g}. Move them towards zero."
        )


def _numbers(value: Any, what: str) -> np.ndarray:
    try:
        numbers = np.array(value, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not np.isfinite(numbers).all():
        raise InputError(f"{what} must be given in finite numbers, not as {quote(value)}.")
    return numbers
