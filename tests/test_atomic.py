import errno
import os
import subprocess
import sys

import pytest

from magnusgen import atomic

KILLED = """
import os, sys
from magnusgen import atomic
if sys.argv[2] == "named":
    vars(os).pop("O_TMPFILE", None)
with atomic.replacing(sys.argv[1]) as file:
    file.write(b"half")
    file.flush()
    os._exit(9)
"""


@pytest.fixture(params=["nameless", "named"])
def kind(request, monkeypatch, tmp_path):
    if request.param == "named":
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    elif file := atomic._open_nameless(tmp_path):
        file.close()
    else:
        pytest.skip("this file system has no nameless files")
    return request.param


@pytest.mark.skipif(sys.platform == "win32", reason="there the file goes after an hour")
def test_a_killed_write_keeps_the_old_file_and_leaves_nothing_past_the_next_write(tmp_path, kind):
    (tmp_path / "x").write_text("old")
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path / "x", kind]).returncode == 9
    assert len(os.listdir(tmp_path)) == (1 if kind == "nameless" else 2)
    atomic.write_text(tmp_path / "y", "new")
    assert sorted(os.listdir(tmp_path)) == ["x", "y"] and (tmp_path / "x").read_text() == "old"


def test_a_write_in_progress_is_not_taken_for_abandoned(tmp_path, kind):
    with atomic.replacing(tmp_path / "x") as file:
        file.write(b"slow")
        file.flush()
        atomic.write_text(tmp_path / "y", "quick")
    assert (tmp_path / "x").read_text() == "slow" and sorted(os.listdir(tmp_path)) == ["x", "y"]


def test_a_full_disk_names_the_file_and_keeps_the_old_one(tmp_path, monkeypatch, kind):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "x").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left") as caught:
        atomic.write_text(tmp_path / "x", "new")
    assert caught.value.filename == str(tmp_path / "x")
    assert os.listdir(tmp_path) == ["x"] and (tmp_path / "x").read_text() == "old"
