"""What importing does, and which way imports point."""

import ast
import subprocess
import sys
from pathlib import Path

import jvarcomp as jv

ROOT = Path(jv.__file__).parent
LAYERS = ["cli", "analyze", "montecarlo", "inference", "models", "mixed", "laws", "optimise"]
LAYERS += ["sampling", "linalg", "core"]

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


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_point_down():
    for depth, layer in enumerate(LAYERS):
        banned = LAYERS[:depth] + ["models"] * (layer in ("montecarlo", "inference"))
        for path in (ROOT / layer).rglob("*.py"):
            for top, *rest in imports(path):
                assert top != "jvarcomp" or rest[0] not in banned, path
                assert top not in ("pandas", "matplotlib") or layer == "analyze", path


def test_the_interface_page_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs/interface.md").read_text(encoding="utf-8")
    for module in (jv, jv.analyze):
        for name in module.__all__:
            assert getattr(module, name).__doc__, name
            assert f"`{name}`" in page or f"`{name}(" in page, name
