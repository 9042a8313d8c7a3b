"""The smallest kernel, which only draws, stands for all: they reach the cache in one way."""

import shutil

import pytest

import magnusgen as mg

DRAW = "import magnusgen as mg; print(mg.Brownian([0, 1], n_paths=3, rng=1).values().tolist())"


@pytest.fixture(scope="module")
def expected():
    return str(mg.Brownian([0, 1], n_paths=3, rng=1).values().tolist())


@pytest.fixture(scope="module")
def raced(tmp_path_factory, start_python):
    """A folder that two processes filled at once, and what each printed."""
    folder = tmp_path_factory.mktemp("cache")
    processes = [start_python(DRAW, MAGNUSGEN_CACHE_DIR=folder) for _ in range(2)]
    return folder, [process.communicate(timeout=300) for process in processes]


def files(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_two_processes_may_fill_the_cache_at_once(raced, expected):
    assert raced[1] == [(expected + "\n", "")] * 2


def test_a_full_cache_is_only_read(raced, expected, python):
    before = files(raced[0])
    assert {".pickle", ".py", ".nbi", ".nbc"} <= {file.suffix for file in before}
    code = f"{DRAW}; import sys; assert 'magnusgen.codegen' not in sys.modules"
    assert python(code, MAGNUSGEN_CACHE_DIR=raced[0]) == expected
    assert files(raced[0]) == before


@pytest.mark.parametrize("pattern", ["*.*", "*.nbc"])
def test_a_truncated_cache_gives_the_right_result_and_is_mended(raced, expected, python, tmp_path, pattern):
    shutil.copytree(raced[0], tmp_path, dirs_exist_ok=True)
    halves = {file: file.read_bytes()[: file.stat().st_size // 2] for file in tmp_path.rglob(pattern)}
    for file, half in halves.items():
        file.write_bytes(half)
    assert python(DRAW, MAGNUSGEN_CACHE_DIR=tmp_path) == expected
    assert all(file.read_bytes() != half for file, half in halves.items())


def test_a_cache_that_cannot_be_written_gives_the_right_result_and_leaves_nothing(expected, python, tmp_path):
    (tmp_path / "file").touch()
    assert python(DRAW, MAGNUSGEN_CACHE_DIR=tmp_path / "file" / "cache", TMPDIR=tmp_path) == expected
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_kernels_compile_when_numba_is_switched_off_for_the_users_own_functions(expected, python, tmp_path):
    code = f"{DRAW}; import numba; f = lambda: 0; assert numba.njit(f) is f"
    assert python(code, MAGNUSGEN_CACHE_DIR=tmp_path, NUMBA_DISABLE_JIT=1) == expected
