"""Programs written against the release that added `Mixed`, `mixed` and `each` keep working.

`data/released-mixed.json` was written by running this file with that release (ac6cafa) installed.
It is never written again from a later one. Names, optional arguments, keys and columns may be
added freely. A report's text, the order of its rows and whitened directions are not pinned.

`pytest tests/test_released_mixed.py -k "not simulate and not study"` compiles little.
"""

import functools
import inspect
import json
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jvarcomp as jv
from jvarcomp.numpyro import ModelDistribution
from tests import test_released as first
from tests.test_released import accepts, covariance, describe, flags, keys, plain, printed

DATA = Path(__file__).parent / "data" / "released-mixed.json"
RELEASED = json.loads(DATA.read_text(encoding="utf-8")) if __name__ != "__main__" else {}

ROWS = np.arange(60)
SUBJECT, SITE, DAY = ROWS * ROWS % 61 % 11, ROWS % 7, np.cos(ROWS) + ROWS % 3
LINES = np.c_[np.ones(60), DAY]
# Relatives whose matrix has distinct roots.
KINSHIP = 0.6 ** np.abs(np.subtract.outer(*[np.arange(34.0) ** 1.1] * 2))
EXPANSION = ("coefficients", "covariance", "slopes", "score", "expected", "observed", "inflation")

# The errors allowed: in what is computed directly, and in what follows from a search.
ROUNDING, SEARCH = 1e-8, 2e-5


def truth(model, scale=2.0):
    shape = model.fixed.shape[2:] or (model.fixed.shape[1], model.responses)
    components = {
        term.name: covariance(model.responses * (1 if term.design is None else 2), scale)
        for term in model.terms
    }
    coefficients = np.arange(1.0, np.prod(shape) + 1).reshape(shape)
    return jv.MixedParams(coefficients, components | {"residual": covariance(model.responses)})


def crossed():
    terms = [jv.Term("subject", SUBJECT, LINES), jv.Term("site", SITE)]
    return jv.Mixed(LINES, terms, weights=1 + ROWS % 4 / 2, method="reml")


def nested():
    terms = [jv.Term("school", ROWS // 10), jv.Term("class", [f"c{x}" for x in ROWS // 5])]
    return jv.Mixed(LINES, terms, 2, observed=np.arange(120).reshape(60, 2) % 13 > 0)


def shared_coefficients():
    fixed = np.stack([np.c_[LINES, 0 * DAY], np.c_[LINES, 1 + 0 * DAY]], 1)
    return jv.Mixed(fixed, [jv.Term("subject", SUBJECT, rank=1)], 2)


def related():
    return jv.Mixed(LINES, [jv.Term("animal", ROWS % 31, relationship=KINSHIP)], 2, method="reml")


def related_and_crossed():
    terms = [jv.Term("animal", ROWS % 31, relationship=2 * KINSHIP), jv.Term("site", SITE)]
    return jv.Mixed(LINES, terms)


MODELS = {
    build.__name__: build
    for build in (crossed, nested, shared_coefficients, related, related_and_crossed)
}


def assert_close(now, then, tolerance, path=""):
    """Whether `now` has all that `then` had. Errors are relative to each array's largest entry."""
    if isinstance(then, dict):
        for name in then:
            assert name in now, f"{path}/{name} is gone"
            assert_close(now[name], then[name], tolerance, f"{path}/{name}")
    elif np.asarray(then).dtype.kind == "f":
        assert np.shape(now) == np.shape(then), path
        allowed = tolerance * np.abs(np.nan_to_num(then)).max(initial=1e-2)
        np.testing.assert_allclose(now, then, rtol=0, atol=allowed, err_msg=path)
    else:
        assert now == then, path


def model_results(name):
    model, key = MODELS[name](), jax.random.key(3)
    params = truth(model)
    data = model.sample(key, params)
    stats = model.reduce(data)
    holed = np.where(ROWS[:, None] % 17 == np.arange(model.responses), np.nan, data)
    expansion = model.expand(params, stats, inflation=True)
    exact = {
        "names": model.names,
        "entries": tuple(map(str, model.entries)),
        "sample": data,
        "statistics": stats,
        "sample_stats": model.sample_stats(key, params),
        "loglik": model.loglik(params, stats),
        "loglik with holes": model.loglik(params, model.reduce(holed)),
        "predict": model.predict(params, data),
        "prediction_covariances": model.prediction_covariances(params, data),
        "expand": {field: getattr(expansion, field) for field in EXPANSION},
        "identified": model.unidentified() is None,
    }
    if name == "nested":
        exact["pointwise_loglik"] = model.pointwise_loglik(params, data)
    return {"exact": plain(exact), "searched": plain(model.fit(stats))}


def intercepts(variance=0.1):
    model = jv.Mixed(LINES[:30], [jv.Term("site", SITE[:30])])
    return model, truth(model, variance)


def simulated_results():
    """The data sets that a seed gives."""
    key, models = jax.random.key(4), {name: MODELS[name]() for name in ("nested", "related")}
    return {
        name: plain(jv.simulate(key, model, truth(model), lambda stats: stats.values[:3], 2))
        for name, model in models.items()
    }


def estimands(params):
    return {"slope": params.coefficients[1, 0], "site": params.components["site"][0, 0]}


def study_results(checkpoint=None):
    """Each row's value and count. Only a released checkpoint keeps the rule for coverage."""
    grid, key = {"variance": [0.1, 1.0]}, jax.random.key(5)
    table = pd.DataFrame(jv.study(key, intercepts, grid, estimands, 512, checkpoint=checkpoint))
    return {
        f"{row.variance} {row.quantity} {row.measure}": {"value": row.value, "draws": row.draws}
        for row in table.itertuples()
        if checkpoint or row.measure != "coverage"
    }


def records():
    noise = np.random.RandomState(6).normal(size=(4, 60))  # a stream that NumPy never changes
    y = DAY + noise[0, SUBJECT] * 1.5 + noise[1, SITE] + noise[2]
    columns = {"id": SUBJECT, "site": SITE, "day": DAY, "arm": np.array(list("abc"))[ROWS // 20]}
    return pd.DataFrame(
        columns | {"w": 1 + ROWS % 4 / 2, "y": y, "z": y / 2 + noise[3] + noise[3, SUBJECT]}
    )


KIN = {"id": pd.DataFrame(KINSHIP[:11, :11])}
REPORTS = {
    "slopes": lambda: jv.analyze.mixed("dental", "distance ~ age * sex + (age | child)"),
    "crossed": lambda: jv.analyze.mixed(records(), "y ~ day + arm + (1 | id) + (1 | site)"),
    "weighted": lambda: jv.analyze.mixed(
        records(), "y ~ day + (1 | id)", weights="w", df="satterthwaite", method="ml"
    ),
    "responses": lambda: jv.analyze.mixed(records(), "cbind(y, z) ~ day + (1 | id)"),
    "related": lambda: jv.analyze.mixed(records(), "y ~ day + (1 | id)", related=KIN),
}
SAME = "format model method status loglik aic bic parameters observations components labels"
INFERENCE = ["estimate", "error", "df", "lower", "upper", "pvalue"]


def by_row(table, labels, columns):
    return {
        " ".join(str(row[x]) for x in labels): {x: row[x] for x in columns}
        for row in table.to_dict("records")
    }


def report_results(name):
    result = REPORTS[name]()
    report = json.loads(result.to_json())
    found = {key: report[key] for key in f"{SAME} predicted".split()}
    found["keys"] = {key: keys(report[key]) for key in ("estimates", "fixed", "tests")}
    found["keys"] |= {key: {} for key in ("design", "skipped", "notes", "confidence_level", "seed")}
    labels = ["term", "response"] if name == "responses" else ["term"]
    found["fixed"] = by_row(result.fixed, labels, INFERENCE)
    if name in ("slopes", "crossed"):
        found["tests"] = by_row(result.tests, ["term"], ["statistic", "pvalue", "law"])
        factor = "sex" if name == "slopes" else "arm"
        found["means"] = by_row(result.means(factor), [factor], INFERENCE[:-1])
        contrasts = result.contrasts(factor)
        found["contrasts"] = by_row(contrasts, ["level", "minus"], [*INFERENCE, "pvalue_holm"])
    if name == "crossed":
        new = records()[:4].assign(id=[0, 1, 2, 99])
        found["predict"] = plain((result.predict(new), result.predict(new, random=False)))
        found["fitted"] = plain(result.predict()[:4])
    return found


def responses():
    table = records()[["y", "z"]]
    return table.assign(holed=table.y.where(ROWS % 9 > 0), constant=1.0)


EACH = {
    "crossed": ("~ day + (1 | id) + (1 | site)", {}),
    "slopes": ("~ day + (day | id)", {"df": "satterthwaite", "method": "ml"}),
    "related": ("~ day + (1 | id)", {"related": KIN}),
}


def each_results(name):
    formula, options = EACH[name]
    result = jv.analyze.each(records().drop(columns=["y", "z"]), formula, responses(), **options)
    table = result.table
    # A simulated p-value may come from other draws.
    numbers = table.drop(columns=["status", *["pvalue: id"] * (name == "related")])
    return {
        "columns": dict.fromkeys(table, True),
        "status": table["status"].to_dict(),
        "table": {column: plain(numbers[column].astype(float)) for column in numbers},
        "keys": dict.fromkeys(json.loads(result.to_json()), True),
    }


def command_results(folder):
    table, output = folder / "records.csv", folder / "fits.csv"
    records().to_csv(table, index=False)
    formula = "~ day + arm + (1 | id)"
    mixed = printed("mixed", str(table), "--formula", f"y {formula}", "--means", "arm", "--json")
    options = "--formula", formula, "--response", "y", "z", "--output", str(output), "--json"
    each = json.loads(printed("each", str(table), *options))
    saved = pd.read_csv(output)
    return {
        "mixed": {key: json.loads(mixed)[key] for key in SAME.split()},
        "each": {row["response"]: row for row in each["table"]},
        "statuses": {"interior": each["statuses"]["interior"]},
        "saved": {column: saved[column].tolist() for column in saved},
    }


@functools.cache
def owners():
    """The objects whose members are public, by name, with those of the earlier release."""
    return first.owners() | {
        "domains": jv.domains,
        "numpyro": inspect.getmodule(ModelDistribution),
        "Mixed": crossed(),
        "Term": crossed().terms[0],
        "mixed result": REPORTS["crossed"](),
        "each result": jv.analyze.each(records(), "~ day + (1 | id)", ["y"]),
    }


def described(owner, member):
    value = getattr(owner, member)
    return describe(value) if callable(value) else {}


def released(part):
    return pytest.mark.parametrize("name", RELEASED.get(part, ()))


@released("members")
def test_interface_has_the_released_members(name):
    for member, then in RELEASED["members"][name].items():
        now = described(owners()[name], member)
        if "parameters" in then:
            assert accepts(now["parameters"], then["parameters"]), (member, now, then)
        else:
            assert_close(now, then, 0, member)


def test_interface_exports_the_released_names():
    for name in "jvarcomp", "laws", "analyze", "domains":
        assert set(RELEASED["members"][name]) <= set(owners()[name].__all__)


@released("flags")
def test_interface_has_the_released_flags(name):
    now, then = flags(name), RELEASED["flags"][name]
    for flag, settings in then.items():
        assert now[flag]["values"] == settings["values"], flag
    assert all(then[flag]["required"] for flag in now if now[flag]["required"])


@released("models")
def test_models_give_the_released_results(name):
    now, then = model_results(name), RELEASED["models"][name]
    assert_close(now["exact"], then["exact"], ROUNDING)
    assert_close(now["searched"], then["searched"], SEARCH)


def test_simulate_gives_the_released_draws():
    assert_close(simulated_results(), RELEASED["simulated"], ROUNDING)


def test_a_study_gives_the_released_results():
    assert_close(study_results(), RELEASED["study"]["fresh"], SEARCH)


def test_a_study_finishes_a_released_checkpoint(tmp_path):
    (tmp_path / "checkpoint.json").write_text(RELEASED["study"]["checkpoint"], encoding="utf-8")
    assert_close(study_results(tmp_path), RELEASED["study"]["resumed"], SEARCH)


@released("reports")
def test_mixed_gives_the_released_results(name):
    assert_close(report_results(name), RELEASED["reports"][name], SEARCH)


@released("each")
def test_each_gives_the_released_table(name):
    assert_close(each_results(name), RELEASED["each"][name], SEARCH)


def test_commands_give_the_released_json_and_file(tmp_path):
    assert_close(command_results(tmp_path), RELEASED["commands"], SEARCH)


def half_finished(folder):
    """The checkpoint of `study_results`, stopped in the middle of its first design."""
    from jvarcomp.montecarlo.runner import Replicates

    chunks = Replicates.chunks

    def interrupted(replicates, *arguments):
        _, rows = next(chunks(replicates, *arguments))
        yield replicates.width, rows[:1]
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Replicates, "chunks", interrupted)
        study_results(folder)
    return (folder / "checkpoint.json").read_text(encoding="utf-8")


def record(folder):
    """Everything pinned. Of an object's members, the public ones are those its pages name."""
    contract = "sample reduce sample_stats loglik pointwise_loglik fit guess space replace"
    named = {
        "numpyro": "ModelDistribution",
        "Mixed": f"{contract} fixed terms responses weights method observed names entries "
        "predict prediction_covariances expand unidentified",
        "Term": "name levels design rank relationship replace",
        "mixed result": "predict means contrasts estimates components fixed predicted tests "
        "skipped tables design notes method status loglik aic bic parameters verification model "
        "stats fit plot to_html to_dict to_json",
        "each result": "table shares design notes method plot save to_html to_dict to_json",
    }
    members = {}
    for name, owner in owners().items():
        if name in named or hasattr(owner, "__all__"):
            names = named[name].split() if name in named else owner.__all__
        else:
            names = [*first.RELEASED["members"].get(name, ())]
            names += ["pointwise_loglik", "guess"] * isinstance(owner, jv.Model)
        members[name] = {x: described(owner, x) for x in names if not x.startswith("_")}
    study = {"checkpoint": half_finished(folder), "fresh": study_results()}
    return {
        "members": members,
        "flags": {command: flags(command) for command in [*first.COMMANDS, "mixed", "each"]},
        "models": {name: model_results(name) for name in MODELS},
        "simulated": simulated_results(),
        "study": study | {"resumed": study_results(folder)},
        "reports": {name: report_results(name) for name in REPORTS},
        "each": {name: each_results(name) for name in EACH},
        "commands": command_results(folder),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as temporary:
        parts = record(Path(temporary))
    lines = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f" {json.dumps(name)}: {json.dumps(x)}" for name, x in entries.items())
        + "\n}"
        for part, entries in parts.items()
    )
    DATA.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
