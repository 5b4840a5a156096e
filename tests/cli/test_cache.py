import os
import shlex
import subprocess
import sys

import pytest

from jvarcomp.cli import cache

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name in (cache.VARIABLE, "JAX_COMPILATION_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "jvarcomp"


@posix
def test_only_a_private_folder_is_used(folder):
    assert cache.private_folder() == folder.resolve()
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o770)
    assert cache.private_folder() is None


def test_it_can_be_moved_or_switched_off(folder, monkeypatch):
    monkeypatch.setenv(cache.VARIABLE, "off")
    assert cache.private_folder() is None and not folder.exists()
    monkeypatch.setenv(cache.VARIABLE, str(folder.parent / "other"))
    assert cache.private_folder().parent.name == "other"


def test_a_folder_that_cannot_be_made_is_no_error(folder):
    folder.write_text("a file is in the way")
    assert cache.private_folder() is None


def test_the_oldest_entries_are_pruned(tmp_path):
    for age, name in enumerate(["new-cache", "old-cache", "other"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (0, 100 - age))
    cache.prune(tmp_path, 15)
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "other"}


def test_the_program_fills_it_and_clears_it_when_damaged(folder):
    line = "-m jvarcomp oneway rootstock --response ext4 --group rootstock --verify"
    command = shlex.split(line)  # Only the verification compiles.
    first = subprocess.run([sys.executable, *command], capture_output=True, check=True)
    entries = list(folder.iterdir())
    max(entries, key=lambda path: path.stat().st_size).write_bytes(b"cut short")
    second = subprocess.run([sys.executable, *command], capture_output=True, check=True)
    assert (second.stdout, second.stderr) == (first.stdout, b"")
    assert not any(folder.iterdir())
