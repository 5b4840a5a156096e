"""The sparse solver against dense algebra, on designs large enough to have rounds."""

import numpy as np
import pytest
from scipy import sparse

from jvarcomp.backend.arrays import on_numpy
from jvarcomp.mixed import Pedigree, Term
from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.solvers.sparse import Sparse, cholesky, ordering, problem
from jvarcomp.optimise.surface import symmetric_units
from tests.mixed.test_pedigree import shuffled_pedigree

ROWS = 83


@pytest.fixture(autouse=True)
def rounds_for_small_designs(monkeypatch):
    monkeypatch.setattr(ordering, "_DENSE", 1e-6)
    monkeypatch.setattr(cholesky, "_BATCH_ENTRIES", 200)
    with on_numpy():
        yield


def case(name):
    """A design, its values, and components of which some are singular."""
    rng = np.random.default_rng(3)
    pedigree, x = Pedigree(*shuffled_pedigree(70)[0]), rng.normal(5, 2, ROWS)
    animal, herd = rng.integers(0, 30, ROWS), rng.integers(0, 11, ROWS) * 3
    fixed, weights = np.c_[np.ones(ROWS), x, rng.normal(size=ROWS)], rng.uniform(0.3, 3, ROWS)
    related = Term("animal", animal, relationship=pedigree)
    maternal = Term("dam", np.maximum(pedigree.dam[animal], 0), relationship=pedigree)
    terms = related, maternal, Term("own", animal), Term("herd", herd)
    sloped = Term("animal", animal, fixed[:, :2], relationship=pedigree), Term("herd", herd, fixed)
    mask = rng.random((ROWS, 3)) < 0.75
    design = {
        "repeated": MixedDesign(fixed, terms),
        "slopes": MixedDesign(fixed, sloped, 1, weights),
        "traits": MixedDesign(fixed[:, :2], terms[::3], 3, weights, mask),
        "shared": MixedDesign(rng.normal(size=(ROWS, 2, 5)), sloped, 2, None, mask[:, :2]),
        "sites": MixedDesign(fixed, terms[2:], 1, weights, mask[:, :1], rng.integers(0, 4, ROWS)),
    }[name]
    ranks = [max(1, design.sizes[0] - 1), *(x // 2 for x in design.sizes[1:-1]), 6]
    factors = [rng.normal(size=shape) for shape in zip(design.sizes, ranks, strict=True)]
    covs = [x @ x.T for x in factors]
    if name == "repeated":
        covs[1:3] = np.array([[0.7]]), np.array([[0.2]])
    if name == "sites":
        covs[-1] = np.diag(covs[-1].diagonal())
    return design, rng.normal(3, 2, (ROWS, design.responses)), covs


def loadings(design, term):
    """A term's dense `Z` and its levels' relationships."""
    levels = np.unique(term.levels) if term.relationship is None else np.arange(70)
    slopes = np.ones((ROWS, 1)) if term.design is None else term.design
    own = ((term.levels[:, None] == levels)[:, :, None] * slopes[:, None]).reshape(ROWS, -1)
    related = np.eye(len(levels)) if term.relationship is None else np.asarray(term.relationship)
    return np.kron(own, np.eye(design.responses)), related


def spread(design, index, cov):
    """What a component adds to the covariance of all the values."""
    if index < len(design.terms):
        own, related = loadings(design, design.terms[index])
        return own @ np.kron(related, cov) @ own.T
    noise = np.eye(ROWS) / (1 if design.weights is None else design.weights)
    if design.error_levels is not None:
        return noise * cov.diagonal()[design.error_levels]
    return np.kron(noise, cov)


class Dense:
    def __init__(self, design, values, covs):
        fixed = design.fixed
        fixed = fixed if fixed.ndim == 3 else np.kron(fixed[:, None], np.eye(design.responses))
        self.seen = (
            np.ones(values.size, bool) if design.observed is None else design.observed.ravel()
        )
        self.x, self.y = fixed.reshape(values.size, -1)[self.seen], values.ravel()[self.seen]
        self.cov = self.observed(sum(spread(design, *x) for x in enumerate(covs)))
        self.inverse = np.linalg.inv(self.cov)
        self.side = self.inverse @ self.x
        self.phi = np.linalg.inv(self.x.T @ self.side)
        self.projection = self.inverse - self.side @ self.phi @ self.side.T

    def observed(self, matrix):
        return matrix[np.ix_(self.seen, self.seen)]


def close(found, right):
    np.testing.assert_allclose(found, right, rtol=0, atol=1e-9 * np.abs(right).max() + 1e-30)


NAMES = ["repeated", "slopes", "traits", "shared", "sites"]


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", NAMES)
def test_value_and_derivatives_at_singular_components(name, method):
    design, values, covs = case(name)
    solver, dense = Sparse.of(design), Dense(design, values, covs)
    assert solver.equations.ordering.rounds
    posed = (solver if method == "ml" else solver.restricting()).problem((values, None))
    along, units = [symmetric_units(x, float) for x in design.sizes], posed.units
    if name == "sites":
        along[-1] = np.array([np.diag(x) for x in np.eye(4)])
    found = posed.likelihood.differentiate(units.standardise(covs), units.standardise(along), True)

    log_det = np.linalg.slogdet(2 * np.pi * dense.cov)[1]
    log_det -= np.linalg.slogdet(2 * np.pi * dense.phi)[1] if method == "reml" else 0
    left = dense.projection @ dense.y
    close(found.profiled.value + units.offset, -(log_det + dense.y @ left) / 2)
    close(units.coefficients(found.profiled.coefficients), dense.phi @ dense.side.T @ dense.y)
    changes = np.array(
        [dense.observed(spread(design, i, x)) for i, y in enumerate(along) for x in y]
    )
    traces = np.tensordot(changes, dense.inverse if method == "ml" else dense.projection)
    close(found.score, (changes @ left @ left - traces) / 2)
    average = changes @ left @ dense.projection @ (changes @ left).T / 2
    close(found.expected + found.observed, 2 * average)
    turned = changes @ (dense.inverse if method == "ml" else dense.projection)
    expected = np.einsum("iab,jba->ij", turned, turned) / 2
    sizes = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(found.expected / sizes, expected / sizes, rtol=0, atol=2e-5)
    side = units.coefficient_map @ found.profiled.covariance
    close(side @ found.first @ side.T, dense.phi @ dense.side.T @ changes @ dense.side @ dense.phi)
    moved = changes @ dense.side @ dense.phi
    close(side @ found.second @ side.T, (moved.mT @ dense.inverse)[:, None] @ moved[None])


@pytest.mark.parametrize("name", NAMES)
def test_effects_and_their_errors_reach_every_individual(name):
    design, values, covs = case(name)
    posed, dense = Sparse.of(design).problem((values, None)), Dense(design, values, covs)
    standard, backs = posed.units.standardise(covs), posed.units.back
    effects, errors = posed.effects(standard), posed.effect_covariances(standard)
    for index, term in enumerate(design.terms):
        (own, related), back = loadings(design, term), backs[index]
        prior = np.kron(related, covs[index])
        across, shape = prior @ own[dense.seen].T, (len(related), len(back))
        close(effects[index] @ back.T, (across @ dense.projection @ dense.y).reshape(shape))
        left = (prior - across @ dense.projection @ across.T).reshape(shape * 2)
        close(back @ errors[index] @ back.T, np.einsum("iaib->iab", left))


def test_errors_that_are_too_dear_are_missing_and_the_others_exact(monkeypatch):
    design, values, covs = case("slopes")
    posed = Sparse.of(design).problem((values, None))
    whole = posed.effect_covariances(covs)[0]
    monkeypatch.setattr(problem, "_DEARER", 0)
    monkeypatch.setattr(problem, "_SECONDS", 0)
    found, term = posed.effect_covariances(covs)[0], design.terms[0]
    kept = term.relationship.ancestry(term.levels)
    close(found[kept], whole[kept])
    assert len(kept) < 70
    assert np.isnan(np.delete(found, kept, 0)).all()


def test_a_chain_takes_few_rounds_and_little_fill():
    chain = sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(5000, 5000)).tocsr()
    found = ordering.minimum_degree(chain.astype(bool), 1)
    assert len(found.rounds) < 20
    assert max(x.degrees.max() for x in found.rounds) == 2
