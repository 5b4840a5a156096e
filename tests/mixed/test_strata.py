"""The strata solver, against dense algebra."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag

import jvarcomp as jv
from jvarcomp.backend import arrays
from jvarcomp.backend.arrays import on_numpy
from jvarcomp.core.compilation import shared
from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.estimator import Estimator
from jvarcomp.mixed.solvers.elimination.solver import Elimination
from jvarcomp.mixed.solvers.strata import RelatedStrata, Strata, find, repetition
from jvarcomp.mixed.structures import Free
from jvarcomp.optimise.surface import symmetric_units
from jvarcomp.sampling import keys, rejection
from tests.mixed import strata_designs as designs
from tests.mixed.strata_designs import DESIGNS

slow = pytest.mark.slow


def expansion(solver, covs, directions, values):
    """What `designs.dense` gives."""
    problem = solver.problem(solver.reduce(values, None))
    units = problem.units
    found = problem.likelihood.differentiate(*map(units.standardise, (covs, directions)), True)
    value, coefficients, covariance = found.profiled
    side = units.coefficient_map @ covariance
    return (
        value + units.offset,
        units.coefficients(coefficients),
        side @ units.coefficient_map.T,
        *found[1:4],
        side @ found.first @ side.T,
        side @ found.second @ side.T,
    )


def data(design, seed=1):
    return np.random.default_rng(seed).normal(3, 2, (len(design.fixed), design.responses))


def strata(design):
    """Each stratum's copies and size."""
    return sorted(
        (int(count), int(size))
        for group in Strata.of(design).layout.groups
        for count, size in zip(group.counts.sum(1), (1 - group.blocks.padding).sum(1), strict=True)
    )


@pytest.mark.parametrize("name", DESIGNS)
def test_the_likelihood_and_its_derivatives_are_the_dense_ones(name):
    design = DESIGNS[name]()
    covs, values, solver = designs.components(design), data(design), Strata.of(design)
    directions = [symmetric_units(size, float) for size in design.sizes]
    for own, restricted in ((solver, False), (solver.restricting(), True)):
        with on_numpy():
            found = expansion(own, covs, directions, values)
        right = designs.dense(design, covs, directions, values, restricted)
        for x, y in zip(found, right, strict=True):
            assert_allclose(x, y, rtol=0, atol=1e-9 * abs(y).max(initial=1e-3))


def test_random_designs_have_the_dense_likelihood_in_both_precisions():
    checked = 0
    for seed in range(80):
        design = designs.random_design(seed)
        own = estimator(design, Strata.of(design, by_kind=seed % 2 == 1))
        if not all(x.independent for x in (own.solver.layout.columns, *own.solver.layout.slopes)):
            continue
        covs, values, checked = designs.components(design), data(design), checked + 1
        right = designs.dense(design, covs, [x[None] for x in covs], values, True)[0]
        for dtype, tolerance in ((np.float64, 1e-10), (np.float32, 1e-4)):
            given = np.zeros(design.coefficients, dtype), [x.astype(dtype) for x in covs]
            with on_numpy():
                found = own.loglik(*given, own.reduce((values.astype(dtype), None)))
            assert found.dtype == dtype
            assert_allclose(found, right, tolerance)
    assert checked > 60


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        (designs.crossed(), [(1, 2), (9, 2), (29, 2), (522, 1)]),
        (designs.crossed(start=2), [(1, 6), (8, 2), (28, 2), (520, 1)]),
        (designs.lists(), [(1, 2), (1, 2), (22, 2), (30, 2), (660, 1)]),
        (designs.dropout(), [(12, 2), (12, 2), (12, 2), (24, 2), (108, 1)]),
        (designs.wedge(), [(12, 1), (48, 1), (420, 1)]),
        (designs.latin_square(), [(1, 1), (4, 1), (4, 1), (4, 1), (12, 1)]),
        (designs.three_way(), [(n, 1) for n in (1, 2, 3, 4, 6, 8, 12, 24)]),
    ],
)
def test_the_strata_are_those_of_the_analysis_of_variance(design, expected):
    assert strata(design) == expected


def estimator(design, solver=None):
    structures, bounds = tuple(map(Free, design.sizes)), np.array(design.sizes, np.int32)
    return Estimator(structures, solver or Strata.of(design), bounds).restricting()


def fit(design, values, solver=None):
    own = estimator(design, solver)
    with on_numpy():
        return own.fit(own.reduce((values, None)))


def sample(design, covs, seed=0):
    with on_numpy():
        return design.columns.draw(keys.key(seed), np.ones(design.coefficients), covs)


def shuffled(design, order):
    terms = [
        jv.Term(x.name, -x.levels[order], None if x.design is None else x.design[order])
        for x in design.terms
    ]
    return MixedDesign(design.fixed[order], tuple(terms))


@pytest.mark.parametrize("name", ["crossed, less a cell", "lists", "dropout", "three-way"])
def test_neither_the_order_of_the_rows_nor_the_labels_matter(name):
    design = DESIGNS[name]()
    order = np.random.default_rng(0).permutation(len(design.fixed))
    other, values = shuffled(design, order), sample(design, designs.components(design))
    assert sum(n * size for n, size in strata(other)) == len(order)
    assert max(size for _, size in strata(other)) == max(size for _, size in strata(design))
    assert_allclose(fit(other, values[order]).loglik, fit(design, values).loglik, 1e-10)


@pytest.mark.parametrize("name", ["crossed", "dropout", "wedge", "latin square", "three-way"])
@pytest.mark.parametrize("term", [0, 1])
def test_an_offset_and_a_huge_variance_cost_no_digits(name, term):
    """The reference is the dense likelihood in extended precision."""
    design = DESIGNS[name]()
    covs = designs.components(design)
    covs[term] = covs[term] * 1e10
    values, own = sample(design, covs) + 1e8, estimator(design)
    with on_numpy():
        found = own.loglik(np.zeros(design.coefficients), covs, own.reduce((values, None)))
    assert_allclose(found, designs.exact_restricted(design, covs, values - 1e8), 0, 2e-6)


@pytest.mark.parametrize("name", ["crossed, less a cell", "dropout", "responses with holes"])
def test_a_batch_on_numpy_is_its_members(name):
    design = DESIGNS[name]()
    own = estimator(design)
    values = np.stack([sample(design, designs.components(design), seed) for seed in range(3)])
    with on_numpy():
        batch = arrays.vmap(lambda x: own.fit(own.reduce((x, None))))(values)
    alone = [fit(design, x, Elimination.of(design)).loglik for x in values]
    assert_allclose(batch.loglik, alone, 1e-10)


@slow
def test_the_compiled_likelihood_has_the_dense_gradient():
    design = DESIGNS["crossed, less a cell"]()
    covs, values, own = designs.components(design), data(design), estimator(design)

    def loglik(covs, values):
        return own.loglik(np.zeros(2), covs, own.reduce((values, None)))

    by_covs, by_values = jax.jit(jax.grad(loglik, (0, 1)))(covs, values)
    directions = [symmetric_units(size, float) for size in design.sizes]
    _, coefficients, _, score, *_ = designs.dense(design, covs, directions, values, True)
    along = [
        (x * np.asarray(y)[None]).sum((1, 2)) for x, y in zip(directions, by_covs, strict=True)
    ]
    assert_allclose(np.concatenate(along), score, 1e-9)
    cov = sum(designs.dense_part(design, *x) for x in enumerate(covs))
    residuals = values[:, 0] - design.fixed @ coefficients
    assert_allclose(by_values[:, 0], -np.linalg.solve(cov, residuals), 0, 1e-10)


@pytest.mark.parametrize("build", [designs.crossed, pytest.param(designs.dropout, marks=slow)])
def test_one_program_draws_for_every_size_as_numpy_does(build):
    traces = []

    @shared
    def loglik(own, key, coefficients, covs):
        traces.append(arrays.uses_numpy())
        return own.loglik(coefficients, covs, own.solver.draw_statistics(key, coefficients, covs))

    for subjects in (20, 400):
        design = build(subjects)
        given = keys.key(3), np.ones(design.coefficients), designs.components(design)
        found = loglik(estimator(design), *given)
        with on_numpy():
            assert_allclose(found, loglik(estimator(design), *given), 1e-9)
    assert traces.count(False) == 1


def moments_of_draws(design, solver, draws=2000):
    """The mean score at the truth and its covariance, and that of the estimated coefficients."""
    own, covs, truth = (
        estimator(design, solver),
        designs.components(design),
        np.arange(design.coefficients) * 1.0,
    )

    def expand(key):
        found = own.expand(covs, own.solver.draw_statistics(key, truth, covs))
        return np.concatenate([found.score, found.coefficients - truth])

    with on_numpy():
        return arrays.vmap(expand)(keys.split(keys.key(1), draws)), covs


def assert_drawn_rightly(design, solver):
    """The score and the coefficients' errors have mean zero, and their dense covariances."""
    found, covs = moments_of_draws(design, solver)
    directions = [symmetric_units(size, float) for size in design.sizes]
    _, _, spread, _, expected, *_ = designs.dense(design, covs, directions, data(design), True)
    white = found @ np.linalg.inv(np.linalg.cholesky(block_diag(expected, spread))).T
    assert abs(white.mean(0)).max() < 4 / len(white) ** 0.5
    products = white[:, :, None] * white[:, None] - np.eye(white.shape[1])
    assert (abs(products.mean(0)) < 4.5 * products.std(0) / len(white) ** 0.5).all()


@pytest.mark.parametrize("name", ["crossed, less a cell", "dropout", "responses with holes"])
def test_drawn_statistics_have_the_law_of_reduced_data(name):
    design = DESIGNS[name]()
    assert_drawn_rightly(design, Strata.of(design))


def test_other_counts_of_the_kinds_of_unit_are_another_design():
    template = designs.dropout(10)
    solver, subject = Strata.of(template, by_kind=True), template.terms[0].levels
    assert solver.units.tolist() == [2, 2, 1, 1, 1, 1, 1, 1]
    counts = np.array([3, 1, 0, 5, 2, 1, 0, 4])
    examples = [subject[solver.kinds == kind][0] for kind in np.repeat(np.arange(8), counts)]
    rows = [np.flatnonzero(subject == x) for x in examples]
    levels, rows = np.repeat(np.arange(len(rows)), list(map(len, rows))), np.concatenate(rows)
    term = jv.Term("s", levels, template.terms[0].design[rows])
    with on_numpy():
        changed = solver.with_counts(counts * 1.0)
        one_arm = solver.with_counts(
            counts * (template.fixed[np.unique(solver.kinds, return_index=True)[1], 2])
        )
    assert_drawn_rightly(MixedDesign(template.fixed[rows], (term,)), changed)
    assert changed.layout.columns.independent
    assert not one_arm.layout.columns.independent


@pytest.mark.parametrize("df", [1, 2, 3, 30, 10**7])
def test_chi_square_variates_by_rejection(df):
    with on_numpy():
        found = rejection.chi_square(keys.key(df), np.append(np.full(20_000, df * 1.0), [0, -2]))
    assert stats.kstest(found[:-2], stats.chi2(df).cdf).pvalue > 0.005
    assert not found[-2:].any()


@pytest.mark.parametrize("name", ["item covariate", "lists", "latin square", "cyclic blocks"])
def test_draws_do_not_depend_on_which_eigenvectors_a_machine_finds(name, monkeypatch):
    design, eigh = DESIGNS[name](), np.linalg.eigh

    def other_eigh(matrix):
        turn = stats.ortho_group.rvs(len(matrix), random_state=0)
        roots, vectors = eigh(turn.T @ matrix @ turn)
        return roots, turn @ vectors

    solvers = [Strata.of(design)]
    with monkeypatch.context() as patch:
        patch.setattr(np.linalg, "eigh", other_eigh)
        solvers.append(Strata.of(design))
    given = keys.key(0), np.ones(design.coefficients), designs.components(design)
    with on_numpy():
        one, other = (
            estimator(design, x).expand(given[2], x.draw_statistics(*given)) for x in solvers
        )
    assert_allclose(one.coefficients, other.coefficients, 1e-9)
    assert_allclose(one.score, other.score, 1e-8)


def test_a_design_with_no_repetition_is_never_decomposed(monkeypatch):
    rng = np.random.default_rng(0)
    terms = jv.Term("a", rng.integers(0, 40, 400)), jv.Term("b", rng.integers(0, 30, 400))
    irregular = MixedDesign(np.ones((400, 1)), terms)
    assert find(irregular, many=True) is None
    assert find(designs.crossed()) is not None
    monkeypatch.delattr(repetition, "pool_levels")
    assert find(irregular) is None
    assert find(designs.irregular()) is None


def test_twenty_responses_have_the_estimates_of_the_analysis_of_variance():
    group = np.repeat(np.arange(60), 10)
    rng = np.random.default_rng(0)
    values = 5 * rng.normal(size=(60, 20))[group] + rng.normal(size=(600, 20))
    design = MixedDesign(np.ones((600, 1)), (jv.Term("g", group),), 20)
    between, within = fit(design, values, find(design)).params[1]
    means = values.reshape(60, 10, 20).mean(1)
    assert_allclose(within, np.cov((values - means[group]).T) * 599 / 540, 0, 1e-9)
    assert_allclose(between, np.cov(means.T) - within / 10, 0, 1e-8)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_centred_genomic_matrix_admits_a_heritability_of_one(weighted):
    tables = Path(__file__).parents[1] / "data" / "tables"
    values = pd.read_csv(tables / "h2_one.csv")[["y"]].to_numpy()
    matrix = pd.read_csv(tables / "h2_one_matrix.csv", index_col=0).to_numpy()
    term, weights = jv.Term("id", np.arange(16), relationship=matrix), 2 - np.arange(16) % 2 / 5
    design = MixedDesign(np.ones((16, 1)), (term,), weights=weights if weighted else None)
    found = fit(design, values, RelatedStrata.rotating(design))
    assert found.rank.tolist() == [1, 0]
    assert found.status == jv.Status.BOUNDARY
    assert_allclose([found.loglik, found.params[1][0].item()], [-19.4812, 1.3967], 0, 5e-5)


def test_a_large_relationship_is_checked_only_once_its_model_is_within_the_limits(monkeypatch):
    monkeypatch.setattr("jvarcomp.mixed.relatives._CHECKED_AT_ONCE", 10)
    monkeypatch.setattr("jvarcomp.mixed.solvers.elimination.plan.MAX_CROSSED", 10)
    indefinite, rows = np.eye(11) - 0.5, np.arange(11)
    term = jv.Term("id", rows, relationship=indefinite)
    with pytest.raises(jv.PatternError, match="the limit is 10"):
        jv.Mixed(np.ones(11), [term, jv.Term("herd", rows % 3)])
    with pytest.raises(ValueError, match="not positive semidefinite"):
        jv.Mixed(np.ones(11), [term])
