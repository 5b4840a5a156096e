import inspect
import io
import json
import subprocess
import sys
from importlib import resources

import pytest

import jvarcomp as jv
from jvarcomp.cli import main
from jvarcomp.cli.commands import COMMANDS, COMMON

pytestmark = pytest.mark.xdist_group("oneway front end")

EXT4 = ["--response", "ext4", "--group", "rootstock"]


def test_help_and_version_import_nothing_heavy():
    script = f"""
import contextlib, sys
from jvarcomp.cli import main
for arguments in [["--version"], ["--help"], *([name, "--help"] for name in {list(COMMANDS)})]:
    with contextlib.suppress(SystemExit):
        main(arguments)
assert not {{"jax", "numpy", "pandas"}} & set(sys.modules)
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.startswith(f"jvarcomp {jv.__version__}\n")
    assert all(printed.count(f"{name} {x.example}") == 2 for name, x in COMMANDS.items())


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_has_the_options_of_its_function(name):
    options = [*COMMANDS[name].options, *(x for group in COMMON.values() for x in group)]
    flags = {x.get("dest", flag[2:].replace("-", "_")) for flag, x in options} - {"json", "plot"}
    assert flags == set(list(inspect.signature(getattr(jv.analyze, name)).parameters)[1:])


def test_json_from_standard_input_equals_the_functions(capsys, monkeypatch):
    text = (resources.files("jvarcomp") / "examples/rootstock.csv").read_text()
    messy = ("Trial of 1918\n\n" + text.replace(",", ";").replace(".", ",")).encode("utf-16")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(messy)))
    assert main(["oneway", "-", *EXT4, "--json", "--seed", "3", "--draws", "1e5"]) == 0
    whole = json.loads(capsys.readouterr().out)
    expected = jv.analyze.oneway("rootstock", "ext4", "rootstock", seed=3).to_dict()
    assert whole | {"notes": []} == expected
    assert (whole["format"], whole["model"], whole["method"]) == (1, "oneway", "ml")
    assert {"name", "statistic", "pvalue", "law"} <= set(whole["tests"][0])


def test_the_report_with_a_plot_and_verification(capsys, tmp_path):
    assert main(["oneway", "rootstock", *EXT4, "--verify", "--plot", str(tmp_path / "a.svg")]) == 0
    assert "Verification: passed" in capsys.readouterr().out
    assert "<svg" in (tmp_path / "a.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["rootstock"], "required: --response"),
        (["rootstock", *EXT4, "--draws", "inf"], "--draws"),
        (["rootstock", *EXT4, "--\x1b[2J"], "unrecognized arguments"),
        (["rootstock", *EXT4, "--seed", "-1"], "Seed must be"),
        (["rootstock", *EXT4, "--errors", "odd"], "'free', 'spherical'"),
        (["rootstock", *EXT4, "--plot", "a.docx"], ".png"),
        (["rootstock", *EXT4, "--plot", "nowhere/a.png"], "does not exist"),
        (["rootstock", *EXT4, "--encoding", "klingon"], "klingon"),
        (["rootstock", "--response", "ext5"], "Did you mean 'ext4'?"),
        (["rootstock", *EXT4, "--response", "ext4"], "named twice"),
        (["absent.csv", *EXT4], "absent.csv"),
        ([".", *EXT4], "Cannot read"),
    ],
)
def test_bad_input_exits_2_with_one_line(arguments, message, capsys):
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(["oneway", *arguments]))
    printed = capsys.readouterr()
    assert (stop.value.code, printed.out) == (2, "")
    assert message in printed.err and printed.err[:-1].isprintable()
