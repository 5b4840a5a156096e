"""No output replaces an input, and output that cannot be written is no failed verification."""

import os
import subprocess
import sys
from importlib import resources

import pytest

import jvarcomp as jv
from jvarcomp.cli import main

TABLE = (resources.files("jvarcomp") / "examples/rootstock.csv").read_text()
MIXED = ["--formula", "ext4 ~ (1 | rootstock)"]
EACH = ["--formula", "~ (1 | rootstock)"]
ONEWAY = ["oneway", "rootstock", "--response", "ext4", "--group", "rootstock"]


@pytest.mark.parametrize(
    "arguments",
    [
        ["mixed", "in.svg", *MIXED, "--plot", "in.svg"],
        ["mixed", "rootstock", *MIXED, "--related", "rootstock=in.svg", "--plot", "link.svg"],
        ["each", "rootstock", *EACH, "--responses", "in.svg", "--plot", "./in.svg"],
        ["each", "rootstock", *EACH, "--responses", "in.svg", "--output", "link.csv"],
        [
            *["each", "rootstock", *EACH, "--response", "ext4"],
            *["--related", "rootstock=in.svg", "--output", "link.csv"],
        ],
    ],
)
def test_no_output_replaces_an_input(arguments, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.svg").write_text(TABLE)
    for name in ("link.svg", "link.csv"):
        os.link("in.svg", name)
    assert main(arguments) == 2
    assert "would overwrite an input" in capsys.readouterr().err
    assert {x.read_text() for x in tmp_path.iterdir()} == {TABLE}


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_standard_output_gets_one_message():
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "jvarcomp", *ONEWAY]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2
    assert "No space left" in done.stderr and done.stderr.count("\n") == 1


def test_a_fault_of_ours_is_no_failed_verification(monkeypatch, capsys):
    monkeypatch.setenv("JVARCOMP_CACHE", "off")
    monkeypatch.setattr("gc.set_threshold", lambda *_: None)
    monkeypatch.setattr(sys, "argv", ["jvarcomp", *ONEWAY])
    monkeypatch.setattr(jv.analyze.Result, "__repr__", lambda self: 1 / 0)
    assert main() == 70
    assert "ZeroDivisionError" in capsys.readouterr().err
