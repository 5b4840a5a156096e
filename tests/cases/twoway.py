import numpy as np
from scipy import linalg

import jvarcomp as jv
from tests.cases import Case, covariance, gaussian, restricted


def mean_design(model):
    """An orthonormal basis of the flattened data's means."""
    rows, columns = np.eye(model.rows), np.eye(model.columns)
    parts = {
        "saturated": [(rows, columns)],
        "additive": [(rows, model.column_design), (model.row_design, columns)],
        "no_row": [(model.row_design, columns)],
        "no_column": [(rows, model.column_design)],
        "neither": [(model.row_design, model.column_design)],
    }[model.mean]
    return linalg.orth(np.hstack([np.kron(np.repeat(a, model.sizes, 0), b) for a, b in parts]))


def truth(model):
    design = mean_design(model)
    means = (design @ design.T @ np.random.default_rng(0).normal(size=len(design))) * 3
    means = means.reshape(model.subjects, -1)[np.cumsum(model.sizes) - 1]
    return jv.TwoWayParams(means, covariance(1, model.columns))


def case(name, model, thorough=False):
    def dense(params, data):
        cov = np.kron(np.eye(model.subjects), params.error_cov)
        if model.method == "reml":
            return restricted(data.ravel(), mean_design(model), cov)
        return gaussian(data.ravel(), np.repeat(params.mean, model.sizes, 0).ravel(), cov)

    return Case(name, model, truth(model), dense, thorough)


GENERAL = jv.TwoWay(
    5,
    (3, 1, 4, 2, 6),
    4,
    row_design=np.vander([-2.0, -1, 0, 1, 3], 3),
    column_design=np.vander([1.0, 2, 4, 7], 2),
)

CASES = [
    case("twoway", jv.TwoWay(4, (3, 5, 2, 4), 3, column_design=np.vander([0, 1, 3], 2)), True),
    case("twoway-reml", GENERAL.replace(method="reml")),
    case("twoway-neither", GENERAL.replace(mean="neither", method="reml")),
]
