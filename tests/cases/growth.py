import numpy as np
from scipy import linalg

import jvarcomp as jv
from tests.cases import Case, covariance, gaussian, restricted


def subject_cov(model, params):
    if model.errors == "unstructured":
        return params.error_cov
    random = model.within_design[:, : model.random_terms]
    return random @ params.effect_cov @ random.T + params.error_cov * np.eye(model.occasions)


def case(name, model, thorough=False):
    between, within, covariates = model.between_design, model.within_design, model.covariates
    allowed = np.eye(model.groups)
    if len(model.constraints):
        allowed = linalg.null_space(model.constraints)

    def dense(params, data):
        cov = np.kron(np.eye(model.subjects), subject_cov(model, params))
        if model.method == "reml":
            free = np.kron(covariates, np.eye(model.occasions))
            design = np.hstack([np.kron(between @ allowed, within), free])
            return restricted(data.ravel(), design, cov)
        mean = between @ params.coefficients @ within.T + covariates @ params.covariate_effects
        if model.method == "residual":
            rows = linalg.null_space(covariates.T).T
            data, mean = rows @ data, rows @ mean
        return gaussian(data.ravel(), mean.ravel(), cov[: data.size, : data.size])

    rng = np.random.default_rng(6)
    params = jv.GrowthCurveParams(
        allowed @ rng.normal(size=(allowed.shape[1], model.terms)),
        rng.normal(size=(covariates.shape[1], model.occasions)),
        covariance(1, model.random_terms) if model.random_terms else np.zeros((0, 0)),
        covariance(2, model.occasions) if model.errors == "unstructured" else np.array(0.7),
    )
    return Case(name, model, params, dense, thorough)


MODEL = jv.GrowthCurve(
    np.repeat(np.eye(4), (3, 4, 2, 5), axis=0),
    np.vander([-1.0, 0.0, 0.5, 1.5, 2.0], 3, increasing=True),
    random_terms=2,
    covariates=np.random.default_rng(7).normal(size=(14, 1)),
)
FREE = MODEL.replace(random_terms=0, errors="unstructured")
EQUAL = np.array([[1.0, -1, 0, 0], [0, 2, 0, -2]])

CASES = [
    case("growth", MODEL, thorough=True),
    case("growth-residual", MODEL.replace(method="residual", random_terms=3)),
    case("growth-constrained", MODEL.replace(method="reml", constraints=EQUAL)),
    case("growth-fixed", MODEL.replace(method="reml", random_terms=0, covariates=None)),
    case("growth-unstructured", FREE.replace(constraints=EQUAL)),
    case("growth-unstructured-reml", FREE.replace(method="reml")),
]
