"""Real devices, real processes and a real kill."""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jvarcomp as jv
from tests.montecarlo import job
from tests.montecarlo.shared import KEY, TEST, VERSION_1, small_study, with_ratio

pytestmark = pytest.mark.xdist_group("montecarlo")


@contextlib.contextmanager
def start(*arguments):
    command = [sys.executable, "-m", job.__name__, *map(str, arguments)]
    # A proxy would take the coordinator's traffic off loopback.
    settings = {name: x for name, x in os.environ.items() if "_proxy" not in name.lower()}
    root = Path(__file__).parents[2]
    with subprocess.Popen(command, cwd=root, env=settings, stdout=subprocess.PIPE) as process:
        try:
            yield process
        finally:
            process.kill()


def checked_report(process, devices, checkpoint=None):
    output = process.communicate(timeout=200)[0]
    assert process.returncode == 0
    report, expected = json.loads(output.splitlines()[-1]), job.results(checkpoint)
    assert report["devices"] == devices
    for name in ("draws", "study"):
        assert_allclose(report[name], expected[name], rtol=1e-12)
    draws, tail = report["timed"]
    assert tail == float(jv.pvalue(TEST, with_ratio(2), key=KEY, draws=draws))
    return report


def test_three_devices_agree_with_one(tmp_path):
    with start("devices", tmp_path) as process:
        checked_report(process, 3)


def test_two_processes_of_two_devices_agree_with_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    # The first process resumes a study of which the second, on another disk, sees no trace.
    folder, unshared = shutil.copytree(VERSION_1, tmp_path / "first"), tmp_path / "second"
    with start("processes", folder, port, 0) as one, start("processes", unshared, port, 1) as two:
        copy = shutil.copytree(VERSION_1, tmp_path / "copy")
        first, second = checked_report(one, 4, copy), checked_report(two, 4, copy)
    assert first["timed"] == second["timed"]
    addresses = {x.removeprefix("::ffff:") for x in first["addresses"] + second["addresses"]}
    assert addresses == {"127.0.0.1"}
    assert small_study(checkpoint=folder)["value"] == first["study"] == second["study"]
    assert not unshared.exists()


def test_a_study_killed_with_signal_9_resumes_to_the_same_result(tmp_path):
    def done():
        path = tmp_path / "checkpoint.json"
        cells = json.loads(path.read_text())["cells"] if path.exists() else {}
        return sum(cell["done"] for cell in cells.values())

    with start("crawl", tmp_path) as process:
        while done() < 10_000:
            assert process.poll() is None
            time.sleep(0.05)
        process.kill()
        assert process.wait() != 0
    assert 10_000 <= done() < 300_000
    assert small_study(draws=300_000, checkpoint=tmp_path) == small_study(draws=300_000)
    assert [x.name for x in tmp_path.iterdir()] == ["checkpoint.json"]
