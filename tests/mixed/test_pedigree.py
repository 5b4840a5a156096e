"""A pedigree against the tabular method."""

import pickle

import jax
import numpy as np
import pytest

from jvarcomp.mixed import pedigree as module
from jvarcomp.mixed.pedigree import LoopError, Pedigree


def shuffled_pedigree(count, seed=0):
    """Overlapping generations with selfing and unknown parents, and the tabular method's matrix."""
    rng = np.random.default_rng(seed)
    parents = np.maximum(np.arange(count) - rng.integers(1, 25, (2, count)), -1)
    parents[rng.random((2, count)) < 0.15] = -1
    matrix = np.zeros((count + 1, count + 1))
    for child, (sire, dam) in enumerate(parents.T):
        matrix[child, :child] = matrix[:child, child] = (matrix[sire] + matrix[dam])[:child] / 2
        matrix[child, child] = 1 + matrix[sire, dam] / 2
    order = rng.permutation(count)
    places = np.append(np.argsort(order), -1)
    return places[parents[:, order]], matrix[np.ix_(order, order)]


@pytest.mark.parametrize("cost", [0, np.inf], ids=["ancestors", "columns"])
def test_it_acts_as_the_tabular_matrix(cost, monkeypatch):
    monkeypatch.setattr(module, "_SPARSE_COST", cost)
    monkeypatch.setattr(module, "_COLUMNS", 3)
    monkeypatch.setattr(module, "_ENTRIES", 100)
    parents, matrix = shuffled_pedigree(150)
    pedigree, values = Pedigree(*parents), np.random.default_rng(1).normal(size=(150, 2))
    assert pedigree.inbreeding.max() > 0.4
    np.testing.assert_allclose(pedigree.diagonal(), matrix.diagonal(), atol=1e-13)
    np.testing.assert_allclose(np.asarray(pedigree), matrix, atol=1e-13)
    np.testing.assert_allclose(pedigree @ values, matrix @ values, atol=1e-12)
    np.testing.assert_allclose(pedigree.inverse() @ matrix, np.eye(150), atol=1e-12)
    block = np.ix_([7, 3, 7], [90, 3])
    np.testing.assert_allclose(pedigree[block], matrix[block], atol=1e-13)


def test_pruning_keeps_just_the_ancestors():
    pedigree = Pedigree([-1, -1, 0, 0, 2, -1], [-1, -1, 1, -1, 3, -1])
    pruned, places = pedigree.pruned(np.array([3, 5]))
    assert (pruned, places.tolist()) == (Pedigree([-1, 0, -1], [-1, -1, -1]), [1, 2])


def test_it_survives_pickling_and_flattening():
    pedigree, ones = Pedigree(*shuffled_pedigree(40)[0]), np.ones(40)
    sums = pedigree @ ones
    for twin in pickle.loads(pickle.dumps(pedigree)), jax.tree.map(lambda x: x, pedigree):
        np.testing.assert_array_equal(twin @ ones, sums)


def test_a_loop_is_named():
    with pytest.raises(LoopError, match="own ancestor") as error:
        Pedigree([1, 2, -1, 1, -1], [4, 4, 3, -1, -1])
    assert error.value.loop == (1, 3, 2, 1)


@pytest.mark.parametrize(
    ("sire", "dam", "message"),
    [
        ([-1, 2], [-1, -1], "sire of individual 1 is 2"),
        ([-1, 0], [-1, np.nan], "dam must hold integers"),
        ([-1, 0], [-1], "dam has 1"),
        (np.full(1_000_001, -1), [-1], "limit is 1,000,000"),
    ],
)
def test_bad_parents_are_refused(sire, dam, message):
    with pytest.raises(ValueError, match=message):
        Pedigree(sire, dam)
