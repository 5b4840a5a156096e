import numpy as np

import jvarcomp as jv
from tests.cases import Case, covariance, gaussian, restricted


def dense_cov(model, params):
    n, k = model.groups, model.replicates
    group = np.kron(np.ones((k, k)), params.effect_cov) + np.kron(np.eye(k), params.error_cov)
    return np.kron(np.eye(n), group)


def case(name, model, error_cov, thorough=False):
    size = model.responses
    design = np.tile(np.eye(size), (model.groups * model.replicates, 1))

    def dense(params, data):
        if model.method == "reml":
            return restricted(data.ravel(), design, dense_cov(model, params))
        return gaussian(data.ravel(), design @ params.mean, dense_cov(model, params))

    effect_cov = covariance(1, size, model.rank)
    params = jv.OneWayParams(np.arange(1.0, size + 1), effect_cov, error_cov)
    return Case(name, model, params, dense, thorough)


SHAPE = covariance(3, 3)

CASES = [
    case("oneway", jv.OneWay(7, 4, 3), covariance(2, 3), thorough=True),
    case("oneway-few-groups", jv.OneWay(3, 5, 4, rank=2, method="reml"), covariance(2, 4)),
    case(
        "oneway-known-shape",
        jv.OneWay(6, 2, 3, rank=2, errors="spherical", method="reml", error_shape=SHAPE),
        0.7 * SHAPE,
        thorough=True,
    ),
    case("oneway-pca", jv.OneWay(9, 1, 4, rank=2, errors="spherical"), 0.3 * np.eye(4)),
]
