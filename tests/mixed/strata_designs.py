"""Designs with repetition, and their dense likelihood."""

import decimal

import numpy as np

from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.terms import Term


def grid(*sizes):
    return np.indices(sizes).reshape(len(sizes), -1)


def line(x):
    return np.c_[np.ones(len(x)), x]


def crossed(subjects=30, items=10, start=0):
    subject, item, x = grid(subjects, items, 2)[:, start:]
    return MixedDesign(line(x), (Term("s", subject, line(x)), Term("i", item, line(x))))


def lists(subjects=32, items=24):
    subject, item = grid(subjects, items)
    x = (subject + item) % 2
    return MixedDesign(line(x), (Term("s", subject, line(x)), Term("i", item, line(x))))


def dropout(subjects=60):
    subject, time = grid(subjects, 5)
    subject, time = (x[time < np.array([5, 5, 4, 3, 2])[subject % 5]] for x in (subject, time))
    arm = subject % 2
    return MixedDesign(np.c_[line(time), arm, arm * time], (Term("s", subject, line(time)),))


def wedge(clusters=12, each=8):
    cluster, period, _ = grid(clusters, 5, each)
    fixed = np.c_[np.eye(5)[period], period > cluster % 4]
    return MixedDesign(fixed, (Term("c", cluster), Term("c:p", cluster * 5 + period)))


def latin_square():
    row, column = grid(5, 5)
    terms = Term("r", row), Term("c", column), Term("t", (row + column) % 5)
    return MixedDesign(np.ones((25, 1)), terms)


def cyclic_blocks():
    block, plot = grid(8, 3)
    terms = Term("b", block), Term("t", (block + np.array([0, 1, 3])[plot]) % 8)
    return MixedDesign(line(plot), terms)


def item_covariate():
    subject, item = grid(7, 9)
    x = np.sqrt(item + 1.0)
    return MixedDesign(line(x), (Term("s", subject, line(x)), Term("i", item)))


def three_way():
    a, b, c = grid(3, 4, 5)
    codes = {"a": a, "b": b, "c": c, "ab": a * 4 + b, "ac": a * 5 + c, "bc": b * 5 + c}
    return MixedDesign(np.ones((60, 1)), tuple(Term(*x) for x in codes.items()))


def irregular(responses=1, missing=0.0, shared=False):
    """Nested terms with slopes, weights and each subject's own times."""
    rng = np.random.default_rng(3)
    pupil = np.repeat(np.arange(14), rng.integers(1, 6, 14))
    rows = len(pupil)
    time = rng.normal(size=rows)
    fixed = rng.normal(size=(rows, responses, 4)) if shared else np.c_[line(time), pupil % 2]
    terms = Term("pupil", pupil, line(time)), Term("school", pupil // 3)
    observed = rng.random((rows, responses)) >= missing if missing else None
    return MixedDesign(fixed, terms, responses, rng.uniform(0.5, 2, rows), observed)


def responses_with_holes():
    group, _ = grid(9, 4)
    observed = np.ones((36, 3), bool)
    observed[::4, 0] = observed[5, 1] = observed[10] = False
    return MixedDesign(line(group % 2), (Term("g", group),), 3, observed=observed)


def visits(subjects=40, count=6, covariates=2, slope=True):
    """A term with an effect for each visit, some of which are missed."""
    rng = np.random.default_rng(5)
    subject, visit = grid(subjects, count)
    kept = rng.random(len(subject)) > 0.14
    subject, visit = subject[kept], visit[kept]
    marks = np.eye(count)[visit]
    own = rng.normal(size=(subjects, covariates))[subject]
    terms = Term("visits", subject, marks), Term("slope", subject, line(visit))
    return MixedDesign(np.c_[marks, marks * (subject % 2)[:, None], own], terms[: 1 + slope])


DESIGNS = {
    "crossed": lambda: crossed(6, 4),
    "crossed, less a cell": lambda: crossed(6, 4, 2),
    "crossed, two responses": lambda: crossed(5, 3, 1).replace(responses=2),
    "lists": lambda: lists(8, 6),
    "dropout": lambda: dropout(20),
    "wedge": lambda: wedge(8, 2),
    "latin square": latin_square,
    "cyclic blocks": cyclic_blocks,
    "item covariate": item_covariate,
    "three-way": three_way,
    "irregular": irregular,
    "irregular, holes": lambda: irregular(2, 0.2),
    "irregular, shared coefficients": lambda: irregular(3, 0.1, True),
    "responses with holes": responses_with_holes,
    "visits": lambda: visits(16, 5),
    "no terms": lambda: irregular(2, 0.2).replace(terms=()),
    "no fixed effects": lambda: dropout(10).replace(fixed=np.zeros((38, 0))),
}


def components(design, seed=0):
    rng = np.random.default_rng(seed)
    roots = [rng.normal(size=(size, size + 2)) for size in design.sizes]
    return [x @ x.T / len(x) for x in roots]


def seen(design):
    shape = len(design.fixed), design.responses
    return (np.ones(shape, bool) if design.observed is None else design.observed).ravel()


def dense_fixed(design):
    fixed = design.fixed * 1.0
    fixed = np.kron(fixed, np.eye(design.responses)) if fixed.ndim == 2 else np.vstack(fixed)
    return fixed[seen(design)]


def dense_part(design, index, cov):
    """What one component adds to the covariance of the observed values."""
    rows, size = len(design.fixed), design.responses
    if index == len(design.terms):
        whole = np.kron(
            np.diag(np.ones(rows) / (1 if design.weights is None else design.weights)), cov
        )
    else:
        term = design.terms[index]
        slopes = np.kron(np.ones((rows, 1)) if term.design is None else term.design, np.eye(size))
        levels = term.levels
        same = (
            levels[:, None] == levels
            if term.relationship is None
            else term.relationship[np.ix_(levels, levels)]
        )
        whole = slopes @ cov @ slopes.T * np.kron(same, np.ones((size, size)))
    return whole[np.ix_(seen(design), seen(design))]


def dense(design, covs, directions, values, restricted):
    """The log-likelihood, coefficients, their covariance, the score, both informations, P and Q."""
    fixed, y = dense_fixed(design), values.ravel()[seen(design)]
    cov = sum(dense_part(design, *x) for x in enumerate(covs))
    parts = np.array([dense_part(design, i, x) for i, own in enumerate(directions) for x in own])
    inverse = np.linalg.inv(cov)
    spread = np.linalg.inv(fixed.T @ inverse @ fixed)
    pulled = inverse @ fixed
    projection = inverse - pulled @ spread @ pulled.T
    deviance = np.linalg.slogdet(cov)[1] + y @ projection @ y + len(y) * np.log(2 * np.pi)
    if restricted:
        deviance -= np.linalg.slogdet(2 * np.pi * spread)[1]
    traced, pushed = (projection if restricted else inverse) @ parts, parts @ projection @ y
    score = (pushed @ projection @ y - np.trace(traced, axis1=1, axis2=2)) / 2
    expected = np.tensordot(traced, traced, ([1, 2], [2, 1])) / 2
    observed = pushed @ projection @ pushed.T - expected
    moved = parts @ pulled
    second = spread @ moved.mT[:, None] @ (inverse @ moved)[None] @ spread
    first = spread @ pulled.T @ moved @ spread
    return -deviance / 2, spread @ pulled.T @ y, spread, score, expected, observed, first, second


def exact_restricted(design, covs, values):
    """The restricted log-likelihood, by Gaussian elimination in 40 decimal digits."""
    exact = np.vectorize(decimal.Decimal, otypes=[object])
    with decimal.localcontext(prec=40):
        cov = exact(np.eye(len(values))) * exact(covs[-1])
        for term, own in zip(design.terms, covs, strict=False):
            slopes = exact(np.ones((len(values), 1)) if term.design is None else term.design * 1.0)
            cov += (slopes @ exact(own) @ slopes.T) * (term.levels[:, None] == term.levels)
        sides = exact(np.hstack([design.fixed * 1.0, values]))
        left = np.block([[cov, sides], [sides.T, exact(np.zeros((sides.shape[1],) * 2))]])
        logs = 0
        while len(left) > 1:
            logs += abs(left[0, 0]).ln()
            left = left[1:, 1:] - left[1:, :1] * (left[:1, 1:] / left[0, 0])
    spare = len(values) - design.coefficients
    return -(float(logs - left[0, 0]) + spare * np.log(2 * np.pi)) / 2


def random_design(seed):
    """Terms on a grid of three factors, with slopes, weights and holes that repeat or do not."""
    rng = np.random.default_rng(seed)
    factors = grid(*rng.integers(2, 5, 3))
    kept = rng.random(factors.shape[1]) > rng.choice([0, 0, 0.1, 0.3])
    factors, responses = factors[:, kept], rng.choice([1, 1, 2])

    def codes():
        own = factors[rng.permutation(3)[: rng.integers(1, 3)]]
        return own.sum(0) % 3 if rng.random() < 0.2 else 4 ** np.arange(len(own)) @ own

    def covariate():
        return rng.integers(0, 3, 16)[codes()] + rng.choice([0, 0, 0.5]) * rng.normal(
            size=kept.sum()
        )

    def slopes():
        return (None, None, covariate() - 1.0, line(covariate()))[rng.integers(4)]

    terms = tuple(Term(f"t{i}", codes(), slopes()) for i in range(rng.integers(1, 4)))
    weights = 1.0 + codes() % 2 if rng.random() < 0.3 else None
    holes = np.stack([codes() == 1 for _ in range(responses)], 1)
    observed = ~holes if rng.random() < 0.3 else None
    return MixedDesign(line(covariate()), terms, responses, weights, observed)
