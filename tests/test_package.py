"""What importing does, and which way imports point."""

import ast
import collections
import doctest
import graphlib
import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jvarcomp as jv

ROOT = Path(jv.__file__).parent
LAYERS = ["cli", "analyze", "montecarlo", "inference", "models", "mixed", "laws", "optimise"]
LAYERS += ["sampling", "linalg", "core", "backend"]

FRESH = """
import sys, warnings, jax, numpy as np
before = dict(jax.config.values)
import jvarcomp as jv
from jvarcomp import *
assert {name: jax.config.values[name] for name in before} == before
assert not {"pandas", "matplotlib"} & set(sys.modules)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    model = jv.OneWay(3, 2)
    model.reduce(np.ones((3, 2, 1), np.float32))
    assert not caught
    stats = [model.reduce(np.ones((3, 2, 1))) for _ in range(2)]
assert ["jax_enable_x64" in str(x.message) for x in caught] == [True], caught
"""


def test_importing_changes_nothing_and_rounding_warns_once(monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    done = subprocess.run([sys.executable, "-c", FRESH], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(ROOT.rglob("*.py"))
}
SOURCES = {name: path.read_text(encoding="utf-8") for name, path in MODULES.items()}


def imports(module):
    """The full name of everything that a module imports, in functions and for checkers too."""
    for node in ast.walk(ast.parse(SOURCES[module])):
        if isinstance(node, ast.ImportFrom):
            package = module if MODULES[module].stem == "__init__" else module.rpartition(".")[0]
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down():
    for module in MODULES:
        layer = [*module.split("."), ""][1]
        if layer not in LAYERS:
            assert layer in ("", "__main__", "domains", "numpyro"), f"{module} is in no layer"
            continue
        banned = LAYERS[: LAYERS.index(layer)] + ["models"] * (layer in ("montecarlo", "inference"))
        for top, *rest in (name.split(".") for name in imports(module)):
            assert top != "jvarcomp" or (rest and rest[0] not in banned + jv.__all__), module
            assert top not in ("pandas", "matplotlib") or layer == "analyze", module


def test_no_modules_import_each_other():
    def home(name):
        return name if name in MODULES or not name else home(name.rpartition(".")[0])

    graph = {module: {home(x) for x in imports(module)} - {"", module} for module in MODULES}
    graphlib.TopologicalSorter(graph).prepare()


def test_no_module_reaches_into_the_private_names_of_another():
    def is_private(name):
        return name[0] == "_" and name[-1] != "_" and not hasattr(tuple_class, name)

    tuple_class, reached = collections.namedtuple("Any", ""), []
    for module, source in SOURCES.items():
        nodes = list(ast.walk(ast.parse(source)))
        own = {x.name for x in nodes if isinstance(x, ast.FunctionDef)}
        stored = [x for x in nodes if isinstance(getattr(x, "ctx", None), ast.Store)]
        own |= {getattr(x, "id", getattr(x, "attr", None)) for x in stored}
        own |= {x.arg for x in nodes if isinstance(x, ast.keyword)}
        used = {
            x.attr
            for x in nodes
            if isinstance(x, ast.Attribute) and ast.unparse(x.value) not in ("self", "super()")
        }
        used = (used - own) | {x.rpartition(".")[2] for x in imports(module)}
        reached += [(module, x) for x in used if is_private(x)]
    assert not reached


@pytest.mark.parametrize("module", [name for name, text in SOURCES.items() if "  >>> " in text])
@pytest.mark.xdist_group("montecarlo")
def test_examples_in_docstrings(module):
    failed, attempted = doctest.testmod(
        importlib.import_module(module), optionflags=doctest.ELLIPSIS
    )
    assert attempted
    assert not failed


TYPED = """
import jvarcomp as jv
from jvarcomp import analyze

model = jv.OneWay(groups=3, replicates=2)
jv.OneWey  # wrong
jv.OneWay(grups=3, replicates=2)  # wrong
model.fitt  # wrong
model.fit(model.reduce(jv.domains.Real(3).standard())).logliik  # wrong
jv.pvalue(model.rank_test(), None, drawss=9)  # wrong
jv.analyze.onewey  # wrong
analyze.oneway("data.csv", "y", "lab", method="reml").to_json()
analyze.oneway("data.csv", "y", "lab", methd="reml")  # wrong
"""


@pytest.mark.parametrize("checker", ["mypy", "pyright"])
def test_a_type_checker_sees_every_public_name(checker, tmp_path, monkeypatch):
    lines = [*TYPED.splitlines(), *(f"jv.{x}" for x in dir(jv))]
    lines += [f"analyze.{x}" for x in jv.analyze.__all__]
    (tmp_path / "user.py").write_text("\n".join(lines))
    options = {
        # Leaving out other packages saves most of the time.
        "mypy": ["--no-site-packages", "--follow-imports=silent", "--cache-dir", tmp_path],
        "pyright": ["--pythonpath", sys.executable],
    }
    monkeypatch.setenv("PYRIGHT_PYTHON_IGNORE_WARNINGS", "1")  # Or it looks online for updates.
    command = [sys.executable, "-m", checker, *options[checker], tmp_path / "user.py"]
    output = subprocess.run(command, cwd=ROOT.parent, capture_output=True, text=True).stdout
    flagged = {lines[int(x) - 1] for x in re.findall(r"user.py:(\d+):(?:\d+ -)? error", output)}
    assert flagged == {x for x in lines if x.endswith("# wrong")}, output
    assert sorted(x.rpartition(".")[2] for x in imports("jvarcomp") if "jvarcomp" in x) == dir(jv)


def test_the_interface_page_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs/interface.md").read_text(encoding="utf-8")
    for module in (jv, jv.analyze):
        for name in module.__all__:
            assert getattr(module, name).__doc__, name
            assert f"`{name}`" in page or f"`{name}(" in page, name
