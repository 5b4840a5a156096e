"""Pedigrees and relationship matrices, against gene counting and the dense Gaussian density."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from jvarcomp.analyze import InputError, mixed, oneway
from jvarcomp.analyze.reading.relatives import read_relationships
from jvarcomp.cli import main

COUNT, FOUNDERS = 110, 14
NAMES = [f"A{i}" for i in range(COUNT)]


def family():
    """Overlapping generations, with inbreeding and a few unknown sires."""
    rng = np.random.default_rng(3)
    parents = np.array(
        [[-1, -1]] * FOUNDERS + [rng.choice(i // 3, 2) for i in range(FOUNDERS, COUNT)]
    )
    parents[20::15, 0] = -1

    @functools.cache
    def kinship(one, other):
        older, younger = sorted((one, other))
        if older < 0:
            return 0
        if older == younger:
            return (1 + kinship(*parents[older])) / 2
        return sum(kinship(older, parent) for parent in parents[younger]) / 2

    matrix = 2 * np.array([[kinship(i, j) for j in range(COUNT)] for i in range(COUNT)])
    named = np.array([*NAMES, "0"])[parents]
    pedigree = pd.DataFrame({"id": NAMES, "sire": named[:, 0], "dam": named[:, 1]})
    who = rng.permutation(np.r_[10:COUNT, 60:COUNT])
    values = np.linalg.cholesky(matrix) @ rng.normal(size=(COUNT, 2)) @ [[1, 0.6], [0, 0.7]]
    values = (values + 0.7 * rng.normal(size=(COUNT, 2)))[who] + rng.normal(size=(len(who), 2))
    records = pd.DataFrame({"animal": np.array(NAMES)[who], "x": rng.normal(size=len(who))})
    return (
        pedigree,
        pd.DataFrame(matrix, NAMES, NAMES),
        records.assign(y=values[:, 0], z=values[:, 1]),
    )


PEDIGREE, MATRIX, RECORDS = family()
SINGLE = RECORDS.drop_duplicates("animal")


def assert_is_the_family(source, names=NAMES):
    found = read_relationships(source)
    assert sorted(found.names) == sorted(names)
    assert_allclose(
        pd.DataFrame(np.asarray(found.matrix), found.names, found.names).loc[names, names], MATRIX
    )


@pytest.mark.parametrize("unknown", ["0", "NA", ""])
@pytest.mark.parametrize("separator", [",", "\t"])
def test_a_pedigree_in_any_order(unknown, separator, tmp_path):
    shuffled = PEDIGREE.replace("0", unknown).sample(frac=1, random_state=0)
    shuffled.to_csv(tmp_path / "p.txt", sep=separator, index=False)
    assert_is_the_family(tmp_path / "p.txt")


def test_other_shapes_of_pedigree_and_matrix(tmp_path):
    numbers = {"0": np.nan} | {name: i + 1 for i, name in enumerate(NAMES)}
    numbered, ids = PEDIGREE.map(numbers.get), [str(i + 1) for i in range(COUNT)]
    assert_is_the_family(numbered, ids)
    assert_is_the_family(numbered - 1, [str(i) for i in range(COUNT)])
    assert_is_the_family(PEDIGREE.assign(sex="F")[["sex", "dam", "id", "sire"]])
    assert_is_the_family(PEDIGREE.set_index("id"))
    assert_is_the_family(pd.concat([PEDIGREE[FOUNDERS:], PEDIGREE[-3:]]))
    assert_is_the_family(MATRIX[NAMES[::-1]])
    assert_is_the_family(MATRIX.reset_index())
    path = tmp_path / "file.txt"
    numbered.to_csv(path, index=False)
    assert_is_the_family(path, ids)
    numbered[::-1].fillna(0).astype(int).to_csv(path, sep=" ", index=False, header=False)
    assert_is_the_family(path, ids)
    MATRIX.set_axis(ids).set_axis(ids, axis=1).to_csv(path)
    assert_is_the_family(path, ids)


def test_repeated_records_agree_with_the_dense_model():
    formula = "y ~ x + (1 | animal) + (1 | factor(animal))"
    result = mixed(RECORDS, formula, related={"animal": PEDIGREE}, df="satterthwaite")
    across, y = MATRIX[RECORDS.animal].to_numpy(), RECORDS.y.to_numpy()
    same = RECORDS.animal.to_numpy()[:, None] == RECORDS.animal.to_numpy()
    parts = [MATRIX.loc[RECORDS.animal, RECORDS.animal].to_numpy(), same, np.eye(len(y))]
    fixed = np.c_[np.ones(len(y)), RECORDS.x]

    def dense(variances):
        inverse = np.linalg.inv(np.tensordot(variances, parts, 1))
        gram = fixed.T @ inverse @ fixed
        left = inverse - inverse @ fixed @ np.linalg.solve(gram, fixed.T @ inverse)
        logs = np.linalg.slogdet(gram)[1] - np.linalg.slogdet(inverse)[1]
        return (logs + y @ left @ y + (len(y) - 2) * np.log(2 * np.pi)) / 2, left

    best = optimize.minimize(lambda x: dense(x)[0], [1, 1, 1], bounds=[(1e-6, 9)] * 3, tol=1e-12)
    assert result.loglik == pytest.approx(-best.fun, abs=1e-7)
    share = result.estimates.set_index("quantity").loc["heritability"]
    assert share.estimate == pytest.approx(best.x[0] / best.x.sum(), abs=1e-4)
    assert share.lower < share.estimate < share.upper
    gain = best.x[0] * across @ dense(best.x)[1]
    assert_allclose(result.predicted["animal"].loc[NAMES, "y"], gain @ y, atol=1e-3)
    accuracy = np.sqrt(np.sum(gain * across, 1) / np.diag(MATRIX))
    assert_allclose(
        result.tables["accuracy: animal"].loc[NAMES, "accuracy: y"], accuracy, atol=1e-3
    )
    founder = result.predict({"animal": ["A1"], "x": [0]})
    assert_allclose(founder, result.fixed.estimate[0] + gain[1] @ y, atol=1e-3)


def test_the_units_of_a_singular_matrix_do_not_matter():
    centring = np.eye(COUNT) - 1 / COUNT
    centred = pd.DataFrame(centring @ MATRIX.to_numpy() @ centring, NAMES, NAMES)
    one, other, plain = (
        mixed(SINGLE, "y ~ x + (1 | animal)", related={"animal": x})
        for x in (centred, 1e3 * centred, PEDIGREE)
    )
    assert one.loglik == pytest.approx(plain.loglik, abs=1e-8)
    shares = [x.estimates.set_index("quantity").loc["heritability"] for x in (one, other)]
    assert_allclose(*(x[["estimate", "lower", "upper"]].astype(float) for x in shares), rtol=1e-6)
    assert_allclose(one.tests.pvalue, plain.tests.pvalue, rtol=0.02)


def test_a_heritability_of_one_has_a_sound_interval():
    values = np.linalg.cholesky(MATRIX) @ np.random.default_rng(0).normal(size=COUNT)
    table = pd.DataFrame({"animal": NAMES, "y": MATRIX.to_numpy() @ values})
    result = mixed(table, "y ~ (1 | animal)", related={"animal": PEDIGREE})
    share = result.estimates.set_index("quantity").loc["heritability"]
    assert (result.status, share.estimate, share.upper) == ("boundary", 1, 1)
    assert share.lower > 0.5
    assert result.fixed.notna().all(axis=None)


def test_half_sibs_are_the_one_way_model():
    rng, sire = np.random.default_rng(4), np.repeat(np.arange(12), 7)
    table = pd.DataFrame({"id": range(1, 85), "sire": [f"s{x}" for x in sire], "dam": 0})
    table["y"] = 0.6 * rng.normal(size=12)[sire] + rng.normal(size=84)
    animal = mixed(table, "y ~ (1 | id)", related={"id": table[["id", "sire", "dam"]]})
    closed = oneway(table, "y", "sire", method="reml")
    assert animal.components["id"].iat[0, 0] == pytest.approx(
        4 * closed.components["sire"].iat[0, 0]
    )
    ours, theirs = (x.estimates.set_index("quantity") for x in (animal, closed))
    limits = 4 * theirs.loc["intraclass correlation", ["lower", "upper"]].to_numpy(float)
    assert_allclose(
        ours.loc["heritability", ["lower", "upper"]].tolist(), limits.clip(0, 1), atol=0.01
    )
    exact = stats.f_oneway(*table.y.to_numpy().reshape(12, 7)).pvalue
    assert abs(animal.tests.pvalue[0] - exact) < 4 * animal.tests.error[0]


def test_two_traits_and_their_rank(tmp_path, capsys):
    RECORDS.to_csv(tmp_path / "records.csv", index=False)
    PEDIGREE.to_csv(tmp_path / "pedigree.csv", index=False)
    command = ["mixed", str(tmp_path / "records.csv"), "--formula", "cbind(y, z) ~ (1 | animal)"]
    reports = []
    for options in [], ["--rank", "1"]:
        assert (
            main([*command, "--related", f"animal={tmp_path}/pedigree.csv", "--json", *options])
            == 0
        )
        reports.append(json.loads(capsys.readouterr().out))
    full, bounded = reports
    assert np.linalg.matrix_rank(bounded["components"]["animal"], 1e-9) == 1
    assert full["tests"][-1]["name"] == "rank 1 of animal against rank 2"
    assert full["tests"][-1]["statistic"] == pytest.approx(2 * (full["loglik"] - bounded["loglik"]))
    assert [x["quantity"] for x in full["estimates"]].count("heritability") == 2


def test_one_record_each_leaves_the_first_start_an_error_variance(monkeypatch):
    table = SINGLE.assign(herd=np.arange(len(SINGLE)) % 5)
    fit = functools.partial(mixed, table, "y ~ (1 | animal) + (1 | herd)")
    expected = fit(related={"animal": PEDIGREE}).loglik
    monkeypatch.setattr("jvarcomp.mixed.solvers.elimination.starts._MANY_CROSSED", 0)
    assert fit(related={"animal": PEDIGREE}).loglik == pytest.approx(expected)


def changed(frame, row, column, value):
    frame = frame.copy()
    frame.loc[row, column] = value
    return frame


@pytest.mark.parametrize(
    "source, message",
    [
        (changed(PEDIGREE, 2, "sire", "A2"), "'A2' is its own ancestor"),
        (changed(changed(PEDIGREE, 0, "dam", "A50"), 50, "sire", "A0"), "loop.*'A50'"),
        (changed(PEDIGREE, 31, "id", "A3"), "'A3' twice with different parents, on row 3 and"),
        (changed(PEDIGREE, 31, "id", "NA"), "row 31 .* unknown parent"),
        (PEDIGREE[:-1], "pedigree of 'animal' lacks 'A109'"),
        (PEDIGREE.assign(sire=0, dam=0), "records are unrelated"),
        (PEDIGREE[["id", "sire"]], "individual, sire and dam"),
        (MATRIX.drop(index="A12", columns="A12"), "matrix of 'animal' lacks 'A12'"),
        (MATRIX.drop(columns="A12").copy().reset_index(), "'A12' on only one side"),
        (changed(MATRIX, "A4", "A9", 0.3), "not symmetric: row 'A4', column 'A9'"),
        (changed(MATRIX, "A4", "A9", np.nan), "not finite in row 'A4', column 'A9'"),
        (changed(MATRIX, "A30", "A30", 0.01), "not positive semidefinite.* to 'A30'"),
        (MATRIX.to_numpy(), "no labels"),
    ],
)
def test_bad_relatives_are_named(source, message):
    with pytest.raises(InputError, match=message):
        mixed(SINGLE, "y ~ (1 | animal)", related={"animal": source})


def test_a_related_factor_needs_a_term():
    with pytest.raises(InputError, match=r"no random term.*'animal'"):
        mixed(RECORDS, "y ~ (1 | animal)", related={"anmal": PEDIGREE})
