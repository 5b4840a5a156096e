import functools

import numpy as np
from scipy import linalg

import jvarcomp as jv
from tests.cases import (
    Case,
    covariance,
    gaussian,
    growth,
    multiway,
    oneway,
    profile,
    restricted,
    twoway as two_way,
)


@functools.singledispatch
def complete(model, params):
    """The mean, the covariance and the fixed effects' design of the flattened, complete data."""
    design = np.tile(np.eye(model.responses), (model.groups * model.replicates, 1))
    return design @ params.mean, oneway.dense_cov(model, params), design


@complete.register
def _(model: jv.Profile, params):
    design = profile.fixed_design(model)
    cov = np.kron(np.eye(model.subjects), profile.subject_cov(model, params))
    free = design if model.shifted else design[:, : params.mean.size]
    return design @ np.append(params.mean, params.shifts), cov, free


@complete.register
def _(model: jv.GrowthCurve, params):
    between, within, covariates = model.between_design, model.within_design, model.covariates
    mean = between @ params.coefficients @ within.T + covariates @ params.covariate_effects
    if len(model.constraints):
        between = between @ linalg.null_space(model.constraints)
    design = np.kron(covariates, np.eye(model.occasions))
    if model.method != "residual":
        design = np.hstack([np.kron(between, within), design])
    return mean.ravel(), np.kron(np.eye(model.subjects), growth.subject_cov(model, params)), design


@complete.register
def _(model: jv.TwoWay, params):
    mean = np.repeat(params.mean, model.sizes, 0).ravel()
    return mean, np.kron(np.eye(model.subjects), params.error_cov), two_way.mean_design(model)


@complete.register
def _(model: jv.MultiWay, params):
    design = multiway.dense_design(model)
    return design @ np.ravel(params.mean), multiway.dense_cov(model, params.components), design


def observed_part(model, params):
    """The flat positions of the observed values, and `complete` for those alone."""
    mask = model.observed
    shape = model.shape if not isinstance(mask, tuple) else padded_shape(model.model)
    places = np.arange(np.prod(shape)).reshape(shape)[mask].ravel()
    mean, cov, design = complete(model.model, params)
    return places, mean[places], cov[np.ix_(places, places)], design[places]


def padded_shape(model):
    match model:
        case jv.OneWay():
            return model.groups, model.replicates, model.responses
        case jv.Profile():
            return model.subjects, model.occasions, model.responses
        case jv.MultiWay():
            return model.shape
    return model.subjects, model.columns if isinstance(model, jv.TwoWay) else model.occasions


def dense(model, params, data):
    places, mean, cov, design = observed_part(model, params)
    values = data.ravel() if isinstance(model.observed, tuple) else data.ravel()[places]
    if model.method == "ml":
        return gaussian(values, mean, cov)
    if model.method == "residual" or isinstance(model.model, jv.TwoWay):
        design = linalg.orth(design)
    return restricted(values - mean, design, cov)


def holes(model, seed=0, share=0.2, axes=None):
    """A seeded mask with about this share missing, on the first few axes."""
    return np.random.default_rng(seed).random(padded_shape(model)[:axes]) > share


def case(name, model, params, observed=None, thorough=False):
    model = jv.Incomplete(model, holes(model) if observed is None else observed)
    return Case(f"incomplete-{name}", model, params, functools.partial(dense, model), thorough)


def truth(module, model):
    return module.case("", model).params


ONEWAY = jv.OneWay(7, 5, 3, rank=2, method="reml")
GROWTH = growth.MODEL.replace(method="reml")
TWOWAY = jv.TwoWay(4, (5, 7, 4, 6), 3, method="reml")
CROSSED = jv.MultiWay({"a": 6, "b": 4, "c": 3}, "a + b", "c")

CASES = [
    case("oneway", ONEWAY, jv.OneWayParams(np.arange(3.0), covariance(1, 3, 2), covariance(2, 3))),
    case("growth", GROWTH, truth(growth, GROWTH), thorough=True),
    case("twoway", TWOWAY, two_way.truth(TWOWAY)),
    case("multiway", CROSSED, multiway.truth(CROSSED), np.nonzero(holes(CROSSED))),
]
