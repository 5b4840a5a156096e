import functools

import numpy as np

import jvarcomp as jv
from tests.cases import Case, covariance, gaussian, restricted


def loadings(model, term):
    """(values, levels, effects): what multiplies each effect of each level."""
    design = np.ones((len(term.levels), 1)) if term.design is None else term.design
    if term.relationship is None:
        members = np.equal.outer(term.levels, np.unique(term.levels))
    else:
        members = np.equal.outer(term.levels, np.arange(len(term.relationship)))
    own = np.kron(design, np.eye(model.responses))
    return np.repeat(members, model.responses, 0)[:, :, None] * own[:, None]


def effects_cov(term, levels, matrix):
    return np.kron(np.eye(levels) if term.relationship is None else term.relationship, matrix)


def dense_cov(model, components):
    """That of the flattened data."""
    weights = np.ones(len(model.fixed)) if model.weights is None else model.weights
    cov = np.kron(np.diag(1 / weights), components["residual"])
    for term in model.terms:
        z = loadings(model, term)
        inner, z = effects_cov(term, z.shape[1], components[term.name]), z.reshape(len(z), -1)
        cov = cov + z @ inner @ z.T
    return cov


def observed_part(model, components, data):
    """The observed values' places, those values, their design and their covariance."""
    seen = np.flatnonzero(~np.isnan(data))
    design = np.kron(model.fixed, np.eye(model.responses))[seen]
    return seen, data.flat[seen], design, dense_cov(model, components)[np.ix_(seen, seen)]


def dense(model, params, data):
    _, values, design, cov = observed_part(model, params.components, data)
    if model.method == "reml":
        return restricted(values, design, cov)
    return gaussian(values, design @ np.ravel(params.coefficients), cov)


def truth(model, seed=0):
    space = model.space()
    components = {
        name: covariance(seed + i, x.dimension, None if x.rank == x.dimension else x.rank)
        for i, (name, x) in enumerate(space.components.items())
    }
    coefficients = np.random.default_rng(seed).normal(size=space.coefficients.shape)
    return jv.MixedParams(coefficients, components)


def build(spec, rows=60, columns=3, responses=1, weighted=False, missing=0, seed=0, **options):
    """A seeded model. `spec` has (name, levels or a function of earlier codes, slopes, rank)."""
    rng, terms, codes = np.random.default_rng(seed), [], {}
    for name, levels, slopes, *rank in spec:
        codes[name] = levels(codes) if callable(levels) else rng.integers(0, levels, rows)
        design = np.c_[np.ones(rows), rng.normal(1, 1, (rows, slopes - 1))] if slopes > 1 else None
        terms.append(jv.Term(name, codes[name], design, *rank))
    fixed = np.c_[np.ones(rows), rng.normal(2, 1, (rows, columns))][:, :columns]
    weights = rng.uniform(0.3, 3, rows) if weighted else None
    observed = rng.random((rows, responses)) > missing
    return jv.Mixed(fixed, terms, responses, weights, observed=observed, **options)


def case(name, model):
    return Case(f"mixed-{name}", model, truth(model), functools.partial(dense, model))


CASES = [case("crossed", build([("a", 9, 1), ("b", 5, 1)], weighted=True, method="reml"))]
