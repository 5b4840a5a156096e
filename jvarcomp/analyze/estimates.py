"""The components, their shares and correlations, and derived quantities, with intervals."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jvarcomp.analyze.description import Component, Description, variances

_COLUMNS = ["quantity", "term", "response", "other", "estimate", "lower", "upper", "interval"]


def distinct(components: Sequence[Component]) -> list[Component]:
    """The components in NumPy. A term that has a later one's name, the residual's, is renamed."""
    named: dict[str, Component] = {}
    for name, covariance, labels in reversed(components):
        while name in named:
            name += " (term)"
        named[name] = Component(name, np.atleast_2d(np.array(covariance, float)), list(labels))
    return list(named.values())[::-1]


def correlations(covariance: np.ndarray) -> np.ndarray:
    """Those below the diagonal. Where a variance is not positive, they are their limit, -1 or 1."""
    rows, columns = np.tril_indices(covariance.shape[-1], -1)
    spread = np.sqrt(variances(covariance))
    return np.clip(covariance[..., rows, columns] / spread[..., rows] / spread[..., columns], -1, 1)


def tabulate(description: Description, components: Sequence[Component]) -> pd.DataFrame:
    """A row for each estimate. `other` is the second response of a correlation."""
    matrices = [component.covariance for component in components]
    rows = []

    def add(quantity: str, term: str, labels: list, function: Callable[..., np.ndarray]) -> None:
        with np.errstate(divide="ignore", invalid="ignore"):
            estimate = np.atleast_1d(function(*matrices))
            limits: Sequence = [np.full(len(labels), x) for x in (np.nan, np.nan, "")]
            if description.intervals is not None:
                limits = description.intervals(function)
        for label, *values in zip(labels, estimate, *limits, strict=True):
            rows.append((quantity, term, *label, *values))

    shared = len(components) > 1 and all(c.labels == components[0].labels for c in components)
    for index, (term, _, labels) in enumerate(components):
        single = [(label, "") for label in labels]
        add("variance", term, single, lambda *x, i=index: variances(x[i]))
        if shared:
            add("share", term, single, lambda *x, i=index: variances(x[i]) / sum(map(variances, x)))
        if pairs := [(other, one) for i, one in enumerate(labels) for other in labels[:i]]:
            add("correlation", term, pairs, lambda *x, i=index: correlations(x[i]))
    for name, function, labels in description.derived:
        add(name, "", [(label, "") for label in labels], function)
    return pd.DataFrame(rows, columns=_COLUMNS)
