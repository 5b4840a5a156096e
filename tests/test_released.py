"""Programs written against release 0.1.0 keep working: its names, signatures, flags and results.

`data/released.json` was written by running this file with that release (306dc01) installed. It is
never written again from a later one. Names and optional arguments may be added freely.

`pytest tests/test_released.py -k interface` is the part that compiles nothing.
"""

import contextlib
import enum
import functools
import inspect
import io
import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jvarcomp as jv
from jvarcomp.cli import main

DATA = Path(__file__).parent / "data" / "released.json"
RELEASED = json.loads(DATA.read_text(encoding="utf-8")) if __name__ != "__main__" else {}


def covariance(size, scale=1.0):
    return scale * (np.eye(size) + 0.3)


def oneway():
    model = jv.OneWay(7, 4, 2)
    params = jv.OneWayParams(np.array([1.0, -2]), covariance(2, 0.4), covariance(2))
    return model, params, model.rank_test(0)


def multiway():
    model = jv.MultiWay({"a": 5, "b": 4, "c": 3}, "a/b", method="reml")
    components = {"a": np.eye(1) * 2, "a:b": np.eye(1) / 2, "residual": np.eye(1)}
    return model, jv.MultiWayParams(np.array([[3.0]]), components), model.random_test("a")


def profile():
    model = jv.Profile((5, 4), 3)
    params = jv.ProfileParams(np.arange(3.0)[:, None], np.ones((1, 1)), np.eye(1), np.eye(1) / 2)
    return model, params, model.random_effect_test()


def growth():
    line = np.vander([-1.0, 0, 1, 3, 4], 2, increasing=True)
    model = jv.GrowthCurve(np.repeat(np.eye(3), (4, 3, 5), axis=0), line, 2)
    curves = np.arange(6.0).reshape(3, 2)
    params = jv.GrowthCurveParams(curves, np.zeros((0, 5)), covariance(2), np.array(0.7))
    return model, params, model.group_test("relaxed")


def twoway():
    model = jv.TwoWay(2, (6, 5), 3)
    params = jv.TwoWayParams(np.add.outer([0.0, 1], [0, 2, 3]), covariance(3))
    return model, params, model.row_test()


def relationship():
    model = jv.Relationship(6, 3, 2)
    positions = np.arange(6.0)[:, None]
    params = jv.RelationshipParams(np.array([[1.5]]), np.array([2.0]), positions, covariance(2))
    return model, params, model.relations_test()


def incomplete():
    observed = np.arange(4) < np.array([4, 2, 3, 4, 1, 3])[:, None]
    model = jv.Incomplete(jv.OneWay(6, 4, method="reml"), observed)
    return model, jv.OneWayParams(np.ones(1), np.eye(1) * 3, np.eye(1)), model.rank_test(0)


MODELS = {
    build.__name__: build
    for build in (oneway, multiway, profile, growth, twoway, relationship, incomplete)
}
COMMANDS = {
    "oneway": "rootstock --response girth4 ext4 --group rootstock --rank 1",
    "multiway": "penicillin --response diameter --random plate sample --method reml",
    "profile": "dental --response distance --subject child --occasion age --group sex "
    "--form relaxed",
    "growth": "dental --response distance --subject child --time age --group sex --form relaxed",
    "twoway": "citrate --response citrate --subject patient --row level --column hour",
    "relationship": "rootstock --response ext4 girth4 --point rootstock",
}


@functools.cache
def owners():
    """The objects whose members are public, by name."""
    found = {"jvarcomp": jv, "laws": jv.laws, "analyze": jv.analyze, "Result": jv.analyze.Result}
    found |= {"Model": jv.Model, "wilks": jv.laws.wilks(2, 9, 3, 12)}
    for name, build in MODELS.items():
        model, _, test = build()
        found |= {name: model, f"{name} test": test}
    found["profile structure test"] = found["profile"].structure_test()
    observed = np.arange(60).reshape(5, 4, 3) > 0
    found["incomplete multiway"] = jv.Incomplete(found["multiway"], observed)
    return found


def describe(value):
    """What a caller relies on: an enumeration's values, a tuple's fields, a signature."""
    if inspect.isclass(value) and issubclass(value, enum.Enum):
        return {"values": {member.name: member.value for member in value}}
    if inspect.isclass(value) and issubclass(value, Exception):
        return {"value error": issubclass(value, ValueError)}
    if inspect.isclass(value) and issubclass(value, tuple):
        return {"fields": list(value._fields)}
    if not callable(value) or value is jv.analyze.Result:  # users never build a Result
        return {}
    return {"parameters": [parameter(p) for p in inspect.signature(value).parameters.values()]}


def parameter(p):
    stars = {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}
    if p.kind in stars:
        return stars[p.kind]
    default = "" if p.default is p.empty else f"={p.default!r}"
    return ("*, " if p.kind is p.KEYWORD_ONLY else "") + p.name + default


def accepts(now, then):
    """Whether every call that suited the parameters `then` means the same to those of `now`."""
    positional = [p for p in then if not p.startswith("*")]
    # A parameter that was required may have gained a default.
    kept = [x if "=" in p else x.partition("=")[0] for x, p in zip(now, positional, strict=False)]
    if kept != positional:
        return False
    rest, old = ({p.removeprefix("*, ") for p in x[len(positional) :]} for x in (now, then))
    return old <= rest and all("=" in p or p.startswith("*") for p in rest - old)


def printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        assert main(list(arguments)) == 0
    return out.getvalue()


def flags(command):
    """Each flag's number of values, and whether it is required, from the usage line."""
    usage = " ".join(printed(command, "--help").split("\n\n")[0].split())
    found = re.findall(r"(\[?)(--[\w-]+)( [A-Z{][^ \]]*)?( \[\S+ \.\.\.\])?", usage)
    return {
        flag: {"values": "many" if many else int(bool(one)), "required": not optional}
        for optional, flag, one, many in found
    }


def plain(value, *members):
    """A result as nested dicts of lists, by its fields or else the `members` named."""
    if members := members or getattr(value, "_fields", ()):
        return {name: plain(getattr(value, name)) for name in members}
    if isinstance(value, tuple):
        value = {str(index): entry for index, entry in enumerate(value)}
    if isinstance(value, dict):
        return {name: plain(entry) for name, entry in value.items()}
    return np.asarray(value).tolist()


def assert_same(now, then, path=""):
    if isinstance(then, dict):
        for name in then:
            assert name in now, f"{path}/{name} is gone"
            assert_same(now[name], then[name], f"{path}/{name}")
    elif np.asarray(then).dtype.kind == "f":
        assert np.shape(now) == np.shape(then), path
        np.testing.assert_allclose(now, then, rtol=1e-7, atol=1e-9, err_msg=path)
    else:
        assert now == then, path


def model_results(name):
    model, params, test = MODELS[name]()
    key = jax.random.key(1)

    @jax.jit
    def together(key, params):
        data = model.sample(key, params)
        stats = model.reduce(data)
        return {
            "sample": data,
            "loglik": model.loglik(params, stats),
            "loglik of sample_stats": model.loglik(params, model.sample_stats(key, params)),
            "fit": model.fit(stats),
            **({} if name == "incomplete" else {"statistic": test.statistic(stats)}),
        }, stats

    results, stats = together(key, params)
    results["simulate"] = jv.simulate(key, model, params, lambda s: model.loglik(params, s), 3)
    results["statistics"] = stats
    return plain(results) | {"laws": dict.fromkeys(test.laws(), True)}


def simulated_results():
    model, params, test = oneway()
    key = jax.random.key(2)
    stats = model.sample_stats(key, params._replace(effect_cov=covariance(2, 0.1)))
    simulated = jv.pvalue(test, stats, key=key, law="simulated", draws=500)
    null = jv.null_distribution(key, test, 500)
    return {
        "stats": plain(stats),
        "pvalue": plain(simulated, "statistic", "pvalue", "law", "error", "draws", "degenerate"),
        "limit": plain(jv.pvalue(test, stats, law="limit"), "statistic", "pvalue", "law"),
        "null": plain({"first": null.statistics[:3], "sf": null.sf(2.0)}),
        "power": plain(jv.power(key, test, params, 500, law="limit"), "rate", "error"),
        "exact": plain(jv.laws.wilks(3, 8, 3, 12).sf(22.8)),
    }


def keys(value):
    """The keys of a table's records, or of an object. Laws, levels and terms are not keys."""
    records = value if isinstance(value, list) else [value]
    return {key: True for record in records if isinstance(record, dict) for key in record}


def report_results(command):
    report = json.loads(printed(command, *COMMANDS[command].split(), "--draws", "0", "--json"))
    same = "format model method status loglik aic bic parameters observations components labels"
    return {name: report[name] for name in same.split()} | {
        "fixed": [record["estimate"] for record in report["fixed"]],
        "keys": {name: {} if name == "skipped" else keys(x) for name, x in report.items()},
    }


def released(part):
    return pytest.mark.parametrize("name", RELEASED.get(part, ()))


@released("members")
def test_interface_has_the_released_members(name):
    owner = owners()[name]
    for member, then in RELEASED["members"][name].items():
        now = describe(getattr(owner, member))
        if "parameters" in then:
            assert accepts(now["parameters"], then["parameters"]), (member, now, then)
        else:
            assert_same(now, then, member)


def test_interface_exports_the_released_names():
    for name, module in ("jvarcomp", jv), ("laws", jv.laws), ("analyze", jv.analyze):
        assert set(RELEASED["members"][name]) <= set(module.__all__)


@pytest.mark.parametrize(
    ("now", "fits"),
    [
        (["a", "b=1", "*, c=2"], True),
        (["a", "b=1", "d=0", "*, e=0", "*, c=2"], True),
        (["a", "d=0", "b=1", "*, c=2"], False),
        (["a", "b=2", "*, c=2"], False),
        (["x", "b=1", "*, c=2"], False),
        (["a", "*, b=1", "*, c=2"], False),
        (["a", "b=1"], False),
        (["a", "b=1", "*, c=2", "*, d"], False),
    ],
)
def test_interface_may_only_gain_optional_arguments(now, fits):
    assert accepts(now, ["a", "b=1", "*, c=2"]) == fits


@released("flags")
def test_interface_has_the_released_flags(name):
    now, then = flags(name), RELEASED["flags"][name]
    for flag, settings in then.items():
        assert now[flag]["values"] == settings["values"], flag
    assert all(then[flag]["required"] for flag in now if now[flag]["required"])


@released("models")
def test_models_give_the_released_results(name):
    assert_same(model_results(name), RELEASED["models"][name])


def test_simulations_give_the_released_results():
    assert_same(simulated_results(), RELEASED["simulated"])


@released("reports")
def test_commands_give_the_released_json(name):
    assert_same(report_results(name), RELEASED["reports"][name])


def test_results_have_the_released_members():
    result = jv.analyze.twoway("citrate", "citrate", "patient", "level", "hour")
    members = "estimates components fixed predicted tests skipped tables design notes method status"
    for name in f"{members} loglik aic bic parameters verification model stats fit".split():
        assert hasattr(result, name), name
    assert {"name", "statistic", "pvalue", "law", "error", "draws"} <= set(result.tests)


def record(docs):
    """Everything pinned. Of an object's members, the public ones are those its pages name."""

    @functools.cache
    def named(page):
        text = "".join((docs / f"{x}.md").read_text(encoding="utf-8") for x in ("interface", page))
        code = " ".join(re.findall(r"```.*?```|`.*?`", text, re.S))
        return set(re.findall(r"\w+", code)) - {"design", "effect", "replicate"}  # other senses

    members = {}
    for name, owner in owners().items():
        page = {"Result": "reports", "Model": "interface", "wilks": "laws"}.get(name)
        names = getattr(owner, "__all__", None)
        names = names or [x for x in sorted(named(page or name.split()[0])) if hasattr(owner, x)]
        members[name] = {x: describe(getattr(owner, x)) for x in names if not x.startswith("_")}
    return {
        "members": members,
        "flags": {command: flags(command) for command in COMMANDS},
        "models": {name: model_results(name) for name in MODELS},
        "simulated": simulated_results(),
        "reports": {command: report_results(command) for command in COMMANDS},
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = record(Path(jv.__file__).parents[1] / "docs")
    lines = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f" {json.dumps(name)}: {json.dumps(x)}" for name, x in entries.items())
        + "\n}"
        for part, entries in parts.items()
    )
    DATA.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
