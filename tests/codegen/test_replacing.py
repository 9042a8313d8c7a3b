"""Emitting never costs a user a file of their own, and says when it takes the place of another equation's."""

import warnings
import zipfile
from pathlib import Path

import pytest
from released.frozen import CONSTANT, VARYING

import magnusgen as mg

RELEASED = Path(__file__).parents[1] / "released" / "0.1.0.zip"
pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("suffix", [".py", ".h", ".cu", ".tex"])
def test_a_users_own_file_is_replaced_only_by_force(tmp_path, suffix):
    own = tmp_path / f"magnus1{suffix}"
    own.write_bytes(b"my own \xff work\n% Emitted by magnusgen. Do not edit.\n")
    with pytest.raises(FileExistsError, match=f"--force.*magnus1{suffix}"):
        mg.derive(1).emit(tmp_path)
    assert list(tmp_path.iterdir()) == [own] and own.read_bytes().startswith(b"my own")
    assert own in mg.derive(1).emit(tmp_path, force=True) and b"my own" not in own.read_bytes()


@pytest.mark.parametrize("force", [False, True])
def test_nothing_is_written_if_a_folder_is_in_the_way(tmp_path, force):
    (tmp_path / "magnus1.tex").mkdir()
    with pytest.raises(IsADirectoryError, match="magnus1.tex"):
        mg.derive(1).emit(tmp_path, force=force)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("sde", [None, VARYING])
def test_the_same_equation_is_emitted_again_in_silence(tmp_path, sde):
    (tmp_path / "mine.py").touch()
    mg.derive(1, sde=sde).emit(tmp_path, name="mine")
    mg.derive(2, sde=sde).emit(tmp_path, name="mine")
    assert "order 2" in (tmp_path / "mine.py").read_text("utf-8")


@pytest.mark.parametrize(
    "old, new",
    [
        (None, CONSTANT),
        (CONSTANT, None),
        (CONSTANT, VARYING),
        (mg.LinearSDE(diffusion=1), mg.LinearSDE(diffusion=1, calculus="stratonovich")),
        (mg.LinearSDE(diffusion=[1, 2]), mg.LinearSDE(diffusion=[1, 2], correlation=[[1, 0.5], [0.5, 1]])),
    ],
)
def test_replacing_the_module_of_another_equation_is_announced(tmp_path, old, new):
    mg.derive(1, sde=old).emit(tmp_path)
    with pytest.warns(UserWarning, match="replaced .*magnus1.*py, which was made for another equation"):
        mg.derive(1, sde=new).emit(tmp_path)


@pytest.mark.parametrize("name, was_for", [("plain", None), ("sized", "size 2 with 2 noises"), ("special", "one eq")])
def test_released_files_are_known_as_generated(tmp_path, name, was_for):
    with zipfile.ZipFile(RELEASED) as archive:
        archive.extractall(tmp_path)
    with warnings.catch_warnings(record=True, action="always") as notices:
        mg.derive(1).emit(tmp_path, name=name)
    assert [was_for in str(notice.message) for notice in notices] == [True] * bool(was_for)
