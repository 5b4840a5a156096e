"""Pedigrees and matrices, in the forms that geneticists keep them, give one relationship."""

import gzip
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jvarcomp.analyze import InputError, mixed
from jvarcomp.analyze.reading.relatives import read_relationships

FILES = Path(__file__).parents[2] / "data" / "relatives"
IDS = list("abcdef")
# c and d are full sibs, e is their inbred child, and f is a half sib of both.
ROWS = "a 0 0|b 0 0|c a b|d a b|e c d|f a 0"
A = np.array(
    [
        [1, 0, 0.5, 0.5, 0.5, 0.5],
        [0, 1, 0.5, 0.5, 0.5, 0],
        [0.5, 0.5, 1, 0.5, 0.75, 0.25],
        [0.5, 0.5, 0.5, 1, 0.75, 0.25],
        [0.5, 0.5, 0.75, 0.75, 1.25, 0.25],
        [0.5, 0, 0.25, 0.25, 0.25, 1],
    ]
)
FRAME = pd.DataFrame(A, IDS, IDS)
LOWER = np.tril_indices(6)


def file(text):
    return io.StringIO(text.replace("|", "\n"))


def check(source, ids=IDS, expected=A, **options):
    found = read_relationships(source, ids, **options)
    assert sorted(found.names) == sorted(ids)
    order = [found.names.index(x) for x in ids]
    assert_allclose(np.asarray(found.matrix)[np.ix_(order, order)], expected, atol=1e-7)
    return found


def triangle(separator=" "):
    return "\n".join(separator.join(map(str, A[i, : i + 1])) for i in range(6))


@pytest.mark.parametrize("name", sorted({x.name for x in FILES.iterdir()} - {"records.csv"}))
def test_every_form_gives_one_genetic_variance(name):
    result = mixed(FILES / "records.csv", "y ~ (1 | animal)", related={"animal": FILES / name})
    assert result.components["animal"].iat[0, 0] == pytest.approx(0.1991, abs=5e-5)


@pytest.mark.parametrize("code", ["-9", "-1", "000", "UNK", "unknown", ".", "*", "n.a.", "0.0"])
def test_unknown_parents_in_any_usual_code(code):
    check(file("id sire dam|" + ROWS.replace("0", code)))


def test_any_other_code_is_declared_or_stops_the_run():
    text = "id,sire,dam|a,99,99|b,99,99|c,99,99|d,a,b"
    with pytest.raises(InputError, match=r"'99' has no row.* of 3 .*missing='99'"):
        read_relationships(file(text))
    check(file("id sire dam|" + ROWS.replace("0", "99")), missing=["99"])
    for source, options in [(text + "|99,,", {}), (text, {"as_is": True}), (text, {"ids": ["99"]})]:
        assert read_relationships(file(source), **options).matrix.inbreeding[0] == 0.5
    pedigree = pd.read_csv(FILES / "plain.csv").replace(0, 9999)
    related = {"animal": pedigree}
    result = mixed(FILES / "records.csv", "y ~ (1 | animal)", related=related, missing=9999)
    assert result.components["animal"].iat[0, 0] == pytest.approx(0.1991, abs=5e-5)


def columns(order, header=None, separator=" "):
    rows = [dict(zip("isd", x.split(), strict=True)) for x in ROWS.split("|")]
    extra = [
        {"x": str(1 + i % 2), "y": str(2000 + i), "f": "F1", "n": f'"{i + 1}"'} for i in range(6)
    ]
    lines = [
        separator.join((a | b)[key] for key in order) for a, b in zip(rows, extra, strict=True)
    ]
    return "|".join([header] * bool(header) + lines)


@pytest.mark.parametrize(
    "text",
    [
        columns("xdis", "Sex Mother_ID Animal.ID Father_ID"),
        columns("fisdx", "#FID IID PAT MAT SEX"),
        columns("isd", "id fid mid"),
        columns("yixsd", "born tag sex sire dam"),
        columns("isd", "id sire dam", "\t"),
        columns("isd", "Pedigree of the herd||V1,V2,V3", ","),
        columns("nisd", '"id" "sire" "dam"'),
        columns("sdi", "# exported in May|# sire dam id"),
        columns("isdy"),
        columns("fisdxy"),
        ROWS.replace("|c", " # a founder|# the next generation|c"),
        ROWS.replace("0", "").replace(" ", ";").replace("|", ";|"),
    ],
)
def test_columns_by_name_or_by_position(text):
    check(file(text))


def test_parents_that_are_called_as_headings_are():
    names = dict(zip("abcdef", ["P1", "P2", "Dad", "Mum", "e", "f"], strict=True))
    check(file("".join(names.get(x, x) for x in ROWS)), list(names.values()))


def test_an_id_in_powers_of_ten_is_the_same_id():
    check(file(ROWS.replace("a", "100000", 1).replace("a", "1e+05")), ["100000", *IDS[1:]])


def test_workbooks_and_parquet():
    pedigree = pd.read_csv(file(ROWS), sep=" ", header=None, na_values="0")
    for frame, options in (pedigree, {"header": False, "index": False}), (FRAME, {}):
        frame.to_excel(book := io.BytesIO(), **options)
        check(io.BytesIO(book.getvalue()))
    check(io.BytesIO(FRAME.to_parquet()))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (columns("isd", "id sire mgs"), "maternal grandsire"),
        (columns("isd", "# id sire mgs"), "maternal grandsire"),
        (columns("isd", "id bull mgs"), "Column 3.* does not seem to hold parents"),
        (columns("isx", "id sire sex"), "individual, sire and dam"),
        (columns("ixsd"), "Column 2.* does not seem to hold parents"),
        (columns("isy"), "Column 3.* does not seem to hold parents"),
        (columns("isd", "id,sire,dam", ",") + ",1|a,0,0", "more cells"),
        (FRAME.to_csv(header=False, index=False), "6 rows but no ids"),
        (triangle(), "6 rows but no ids"),
        ("id sire dam|007 0 0|008 7 0", "'7' has no row, but '007' has"),
        ("a b 0.5|a c 0.25|b c 0.5", "pairs 'a' with itself"),
        ("a a 1|b b 1|a b 0.5|b a 0.25", "line 3 has another value"),
        ("row column Ainverse|1 1 1.5|2 1 -1|2 2 2", "inverse"),
    ],
)
def test_a_doubtful_file_gets_its_true_cause(text, message):
    with pytest.raises(InputError, match=message):
        read_relationships(file(text))


def test_ids_that_are_unique_only_within_a_family():
    text = "|".join(f"{family} {row} 1 -9" for family in "XY" for row in ROWS.split("|"))
    check(file(text), [f"{family}:{x}" for family in "XY" for x in IDS], np.kron(np.eye(2), A))
    with pytest.raises(InputError, match=r"'a' is in several families.*\(1 \| FID:IID\)"):
        read_relationships(file(text), IDS)
    check(file(columns("fisdxy")), [f"F1:{x}" for x in IDS])


@pytest.mark.parametrize(
    "text",
    [
        FRAME.where(np.tri(6, dtype=bool)).to_csv(),
        FRAME.where(np.tri(6, dtype=bool).T).to_csv(sep=";", decimal=","),
        FRAME.to_csv(index_label=False, sep=" ", quoting=2),
        FRAME.to_csv(header=False),
        FRAME.to_csv(index=False),
        "|".join(f"{x} {row}" for x, row in zip(IDS, triangle().split("\n"), strict=True)),
        FRAME.stack().to_csv(header=False),
        "|".join(f"{IDS[i]} {IDS[j]} {A[i, j]}" for i, j in zip(*LOWER, strict=True) if A[i, j]),
    ],
)
def test_triangles_and_triplets(text):
    assert check(file(text)).notes == []


GCTA = "\n".join(f"{i + 1}\t{j + 1}\t900\t{A[i, j]}" for i, j in zip(*LOWER, strict=True))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("x.grm.bin", A[LOWER].astype("<f4").tobytes()),
        ("x.grm.gz", gzip.compress(GCTA.encode())),
        ("x.rel", triangle("\t").encode()),
        ("x.rel", pd.DataFrame(np.tril(A)).to_csv(sep="\t", header=False, index=False).encode()),
        ("x.rel.bin", A.astype("<f8").tobytes()),
    ],
    ids=range(5),
)
def test_gcta_and_plink(name, content, tmp_path):
    (path := tmp_path / name).write_bytes(content)
    listed = tmp_path / f"{name[:5]}.id"
    for header, family in ("", "F\t"), ("#FID\tIID\n", "F\t"), ("#IID\n", ""):
        listed.write_text(header + "".join(f"{family}{x}\n" for x in IDS))
        check(path)
    listed.write_text("a\nb\nc\nd\ne\n")
    with pytest.raises(InputError, match="not a matrix of the 5 individuals"):
        read_relationships(path)


def test_a_slightly_indefinite_matrix_is_bent_with_a_note():
    rng, ids = np.random.default_rng(0), [f"i{i}" for i in range(40)]
    markers = rng.normal(size=(40, 25))
    exact = pd.DataFrame(markers @ markers.T / 25, ids, ids)
    rounded = exact.round(2)
    roots, vectors = np.linalg.eigh(rounded)
    found = check(rounded, ids, (vectors * roots.clip(0)) @ vectors.T)
    assert f"The least was {roots[0]:.3g}" in found.notes[0]
    assert check(exact, ids, exact).notes == []
    records = pd.DataFrame(
        {"id": ids, "y": markers @ rng.normal(size=25) / 5 + rng.normal(size=40)}
    )
    fits = [mixed(records, "y ~ (1 | id)", related={"id": x}, draws=0) for x in (exact, rounded)]
    assert fits[1].loglik == pytest.approx(fits[0].loglik, abs=0.1)
    with pytest.raises(InputError, match="not positive semidefinite"):
        mixed(records, "y ~ (1 | id)", related={"id": rounded}, as_is=True)


def test_a_long_pedigree_is_never_a_dense_matrix():
    child = np.arange(1, 50_001)
    sire, dam = np.where(child > 1000, [child % 100 + 1, child % 900 + 101], 0)
    text = pd.DataFrame({"id": child, "sire": sire, "dam": dam})[::-1].to_csv(index=False)
    names, pedigree, _, _ = read_relationships(io.StringIO(text))
    ids = np.array([*names, 0], int)
    assert_allclose([ids[pedigree.sire], ids[pedigree.dam]], [sire[::-1], dam[::-1]])
