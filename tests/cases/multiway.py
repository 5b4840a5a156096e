import functools

import numpy as np

import jvarcomp as jv
from tests.cases import Case, covariance, gaussian, restricted


def sharing(model, term):
    """The matrix that is 1 where two cells have the same level of a term."""
    used = dict(model.factors) if term == "residual" else term.split(":")
    blocks = [np.eye(n) if name in used else np.ones((n, n)) for name, n in model.factors]
    return functools.reduce(np.kron, blocks)


def dense_cov(model, components):
    return sum(np.kron(sharing(model, term), x) for term, x in components.items())


def dense_design(model):
    """Treatment coding, a column for each of the model's coefficients."""
    levels = dict(zip(dict(model.factors), np.indices(model.shape[:-1]), strict=True))
    design = np.ones((*model.shape[:-1], len(model.coefficients)))
    for column, coefficient in enumerate(model.coefficients):
        for name, level in coefficient.items():
            design[..., column] *= levels[name] == level
    return np.kron(design.reshape(np.prod(model.shape[:-1]), -1), np.eye(model.responses))


def dense_loglik(model, params, data):
    cov, design = dense_cov(model, params.components), dense_design(model)
    if model.method == "reml":
        return restricted(data.ravel(), design, cov)
    return gaussian(data.ravel(), design @ np.ravel(params.mean), cov)


def truth(model):
    size, bounds = model.responses, zip(model.terms, model.rank_bounds, strict=True)
    mean = np.random.default_rng(0).normal(size=(len(model.coefficients), size))
    components = {
        term: covariance(seed, size, None if rank == size else rank)
        for seed, (term, rank) in enumerate(bounds)
    }
    return jv.MultiWayParams(mean, components)


def case(name, model, thorough=False):
    return Case(name, model, truth(model), functools.partial(dense_loglik, model), thorough)


CASES = [
    case("multiway", jv.MultiWay({"a": 5, "b": 4, "c": 3}, ["a", "b"], "c"), thorough=True),
    case(
        "multiway-responses",
        jv.MultiWay({"a": 6, "b": 4, "c": 3}, "a + b", responses=2, method="reml", ranks={"b": 1}),
        thorough=True,
    ),
    case(
        "multiway-split-plot",
        jv.MultiWay({"a": 5, "b": 3, "c": 4, "d": 1}, "a/b", "b*c", method="reml"),
    ),
    case("multiway-zero-mean", jv.MultiWay({"a": 4, "b": 5}, "a", responses=3, mean="zero")),
]
