"""The sampling errors of a fit's components, from which its standard errors follow."""

import numpy as np

from jvarcomp.mixed.inference.maximum import Maximum


def deviations(maximum: Maximum) -> list[np.ndarray] | None:
    """For each component, independent parts of its error, (parts, size, size).

    They come from the average information, as ASReml's do, with what is on the boundary held there.
    """
    model, fit, expansion = maximum.model, maximum.fit, maximum.expansion
    covs = [fit.params.components[name] for name in model.names]
    average = (expansion.expected + expansion.observed) / 2
    if not average.size or not np.isfinite(average).all():
        return None
    uncertainty = model.estimator.uncertainty(covs, fit.rank, expansion._replace(observed=average))
    # Unit variances first, as the coordinates of a structure may have any units.
    units = np.sqrt(uncertainty.observed.diagonal().clip(0))
    divisors = np.where(units > 0, units, 1)
    values, vectors = np.linalg.eigh(uncertainty.observed / np.outer(divisors, divisors))
    entries = (vectors * np.sqrt(values.clip(0))).T * units @ expansion.directions
    found, start = [], 0
    for cov in covs:
        rows, columns = np.tril_indices(len(cov))
        own, start = entries[:, start : start + len(rows)], start + len(rows)
        found.append(np.zeros((len(entries), *cov.shape)))
        found[-1][:, rows, columns] = found[-1][:, columns, rows] = own
    return found
