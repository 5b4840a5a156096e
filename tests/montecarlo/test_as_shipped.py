"""The code that users get: XLA's optimiser is on, and a hang fails the test."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.montecarlo import callers, thresholds

ROOT = Path(__file__).parents[2]
SETTINGS = {name: x for name, x in os.environ.items() if name != "XLA_FLAGS"}


def finish(module, cases):
    names = [case.__name__ for case in cases]
    command = [sys.executable, "-m", module.__name__, *names]
    done = subprocess.run(command, cwd=ROOT, env=SETTINGS, capture_output=True, timeout=400)
    assert done.returncode == 0, done.stderr.decode()
    assert done.stdout.decode().split() == names


def test_both_sides_of_every_threshold_finish_with_numpys_answers():
    finish(thresholds, thresholds.CASES)


def test_callers_batches_of_closed_forms_finish():
    finish(callers, callers.QUICK)


@pytest.mark.slow
def test_the_general_models_finish_with_numpys_answers():
    finish(callers, callers.SLOW)


ENDLESS = """
import signal, jax, jvarcomp as jv
signal.signal(signal.SIGINT, signal.default_int_handler)

def endless(stats):
    jax.debug.callback(lambda: print("running", flush=True))
    return jax.lax.while_loop(lambda x: x > 0, lambda x: 1 + jax.numpy.sin(x), stats.within[0, 0])

jv.simulate(jax.random.key(0), jv.OneWay(9, 3), jv.OneWayParams([0.], [[1.]], [[1.]]), endless)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C cannot be sent to one process")
def test_ctrl_c_ends_a_process_whose_function_never_returns():
    command, pipe = [sys.executable, "-c", ENDLESS], subprocess.PIPE
    with subprocess.Popen(command, cwd=ROOT, env=SETTINGS, stdout=pipe, stderr=pipe) as process:
        try:
            assert process.stdout.readline().startswith(b"running")
            time.sleep(0.2)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=30)[1]
        finally:
            process.kill()
