"""The real runner with users' settings, either side of each size that picks a kernel or a batch.

Each case's compiled draws must equal those of the same key on NumPy, which has no such sizes.
`python -m tests.montecarlo.thresholds NAME...` runs some of them.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jvarcomp as jv
from jvarcomp import linalg
from jvarcomp.backend import lanes
from jvarcomp.backend.arrays import default_float, on_numpy, xp
from jvarcomp.core import compilation
from jvarcomp.linalg import products, tridiagonal
from jvarcomp.models.relationship import design
from jvarcomp.models.shared import designs
from jvarcomp.montecarlo import compiled, runner
from jvarcomp.sampling import keys

KEY = jax.random.key(3)


def both_sides(*limits):
    return sorted({x + step for x in limits for step in (0, 1)})


def agree(function, draws, batch_size=None, tolerance=1e-8):
    """Some of the first and last replicates, so that the last block and chunk are among them."""
    replicates = runner.Replicates(KEY, function, draws, batch_size)
    found = jax.device_get(replicates.stack())
    for index in (*range(3), *range(draws - 3, draws)):
        with on_numpy():
            key = keys.replicate_key(keys.key_words(KEY), np.array([0, index], np.uint32))
            expected = function(key)
        for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
            assert_allclose(x[index], y, rtol=tolerance, atol=tolerance)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(found))
    return replicates.width


def oneway(size):
    model = jv.OneWay(60, 3, size)
    params = jv.OneWayParams(np.zeros(size), np.diag(np.arange(1, size + 1) % 2.0), np.eye(size))
    params = jax.tree.map(lambda x: x.astype(default_float()), params)
    return lambda key: model.fit(model.sample_stats(key, params))


def lanes_and_lapack():
    """Lanes go in blocks, here with a remainder. Batched LAPACK on each core can deadlock."""
    for size in both_sides(lanes.MAX_SIZE):
        agree(oneway(size), 20_000, 1000)


def wide_fits():
    """The largest statistics that go in blocks, and the next."""
    sizes = np.arange(99)
    blocked = sizes[2 * sizes**2 + sizes <= compilation._BLOCK_ENTRIES // 5].max()
    for size in both_sides(int(blocked)):
        agree(oneway(size), 2100)


def blocks():
    """Small problems go in one block up to a long batch. This is in float32, JAX's default."""
    with jax.enable_x64(False):
        for batch_size in both_sides(2**15):
            agree(oneway(1), 70_000, batch_size, tolerance=1e-3)


def roots():
    for size in both_sides(tridiagonal._MAX_SIZE):
        agree(jv.OneWay(40, 3, size).rank_test().laws()["simulated"].draw, 5000)


def rows():
    """Sums and products over rows, the points' centroid, and the normals of the means."""
    counts = both_sides(lanes.MAX_SIZE, 2 * lanes.MAX_SIZE, products._MOST_ROWS, design._FEW_POINTS)
    models = [jv.Relationship(points, 2) for points in both_sides(design._FEW_POINTS)]
    noises = [designs.noise(x, 2, 9) for x in both_sides(designs._MOST_PLANNED // 2)]

    def sums(key):
        tables = [x.draw(key, np.float64)[0] for x in noises]
        results = [x[-1] for x in tables]
        for x in (tables[0][:count] for count in counts):
            results += [linalg.gram(x), linalg.total(x), linalg.sum_of_squares(x[:, 0])]
            results += [linalg.matmul(x.T, x)]
        return results, [design.centroid(x, tables[0][: x.points]) for x in models]

    agree(sums, 3000)

    def long_gram(key):
        counts = both_sides(4 * products._BLOCK_ROWS)
        table = keys.normal(key, (counts[-1], 2), np.float32)
        return [linalg.gram(table[:count]) / count for count in counts]

    assert agree(long_gram, 1500, tolerance=1e-4) < compiled._WIDTH


def callers_lapack():
    """Independent calls, which can fill the thread pool from inside one program."""

    def spectra(key):
        x = keys.normal(key, (3, 14, 14), np.float64)
        x = x @ x.mT + xp.eye(14)
        solved = xp.linalg.solve(x[2], x[0])
        return xp.linalg.eigvalsh(x[0]), xp.linalg.cholesky(x[1]), solved, xp.linalg.svdvals(x[1])

    for batch_size in (2, None):
        agree(spectra, 5000, batch_size)
    loop = jax.jit(lambda x: jax.lax.fori_loop(0, 2, lambda _, y: jnp.linalg.inv(y), x))
    model, truth = jv.OneWay(30, 2, 12), jv.OneWayParams(np.zeros(12), np.eye(12), np.eye(12))
    twice, once = jv.simulate(KEY, model, truth, lambda x: (loop(x.within), x.within), 5000)
    assert_allclose(twice, once, atol=1e-9)


def repaying():
    """The number of draws decides whether to compile."""
    test = jv.OneWay(9, 3).rank_test()
    few, many = (jv.null_distribution(KEY, test, x).statistics for x in (1000, 10_000_000))
    assert_allclose(few, many[:1000], atol=1e-9)


CASES = [lanes_and_lapack, wide_fits, blocks, roots, rows, callers_lapack, repaying]

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or [case.__name__ for case in CASES]:
        print(name, flush=True)
        globals()[name]()
