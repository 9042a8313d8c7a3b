"""Arrays from .npy, .npz, .mat, .mtx and text files. Nothing is ever unpickled."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from .tables import parse_table
from .text import LOOKALIKES, read_text, shorten

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
SUFFIXES = (".npy", ".npz", ".mat", ".mtx", *TEXT_SUFFIXES)
MAX_SPARSE_ROWS = 10**8
# Up to this size the dense kernels are the faster ones, however the matrix was stored.
MAX_DENSIFIED = 32


def read_array(path: Path, variable: str | None = None, likely: Sequence[str] = (), columns: int | None = None) -> Any:
    """The finite array or sparse matrix in a file.

    From an archive it is `variable`, or else the only one, or else the first of `likely` that is there.
    `columns` is as in `parse_table`.
    """
    suffix = path.suffix.lower()
    if not path.is_file():
        raise ValueError(f"{path}: there is no such file")
    if suffix == ".npz":
        array = _read_npz(path, variable, likely)
    elif suffix == ".mat":
        array = _read_mat(path, variable, likely)
    elif variable is not None:
        raise ValueError(f"{path}: only .npz and .mat files hold named variables; leave out ':{variable}'")
    elif suffix == ".npy":
        with _reading(path, "a NumPy array of numbers"), open(path, "rb") as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
    elif suffix == ".mtx":
        array = _read_mtx(path)
    else:
        array = parse_table(read_text(path), str(path), columns)
    return _finite(path, array)


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # On a damaged file the readers raise a dozen unrelated types.
        raise ValueError(f"{path}: cannot be read as {kind} ({str(error) or type(error).__name__})") from None


def _read_npz(path: Path, variable: str | None, likely: Sequence[str]) -> Any:
    with open(path, "rb") as file:
        with _reading(path, "a NumPy archive"):
            archive = np.lib.npyio.NpzFile(file, allow_pickle=False)
        if {"format", "shape", "data"} <= set(archive.files):
            with _reading(path, "a SciPy sparse matrix"):
                return sparse.load_npz(path)
        name = _choose(path, archive.files, variable, likely)
        with _reading(path, "a NumPy archive of numbers"):
            return np.asarray(archive[name])


def _read_mat(path: Path, variable: str | None, likely: Sequence[str]) -> Any:
    with open(path, "rb") as file:
        start = file.read(128)
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ValueError(f"{path}: version 7.3 files are not read; in MATLAB, save it again with the option -v7")
    if start.startswith(b"# Created by Octave"):
        raise ValueError(f"{path}: Octave's text format is not read; save it again with the option -v7")
    if re.fullmatch(rb"[-+.\deE\s]+", start):  # save -ascii
        return parse_table(read_text(path), str(path))
    with _reading(path, "a MATLAB file"):
        contents = {name: array for name, array in scipy.io.loadmat(path).items() if not name.startswith("__")}
    return contents[_choose(path, list(contents), variable, likely)]


def _choose(path: Path, names: list[str], variable: str | None, likely: Sequence[str]) -> str:
    for name in [variable] if variable else names if len(names) == 1 else likely:
        if name in names:
            return name
    if not names:
        raise ValueError(f"{path}: the file holds no variables")
    cause = f"there is no variable {variable!r}" if variable else "the file holds several variables"
    raise ValueError(f'{path}: {cause}; choose one of {", ".join(names)}, as in "{path.name}:{names[0]}"')


def _read_mtx(path: Path) -> Any:
    """SciPy reads "1,5" and "1D5" as 1 and ignores what follows, so each entry is checked first."""
    lines = [(k, line.split()) for k, line in enumerate(read_text(path).translate(LOOKALIKES).split("\n"), 1)]
    lines = [(k, words) for k, words in lines if words]
    banner = " ".join(lines[0][1]).lower() if lines else ""
    if not banner.startswith("%%matrixmarket"):
        raise ValueError(f"{path}, line 1: a Matrix Market file starts with %%MatrixMarket")
    body = [(k, words) for k, words in lines if not words[0].startswith("%")]
    n_indices = 2 if "coordinate" in banner else 0
    n_values = 0 if "pattern" in banner else 2 if "complex" in banner else 1
    value = r"[+-]?\d+" if "integer" in banner else r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?"
    entry = re.compile(" ".join([r"\d+"] * n_indices + [value] * n_values), re.ASCII)
    for k, words in body[1:]:
        if not entry.fullmatch(" ".join(words)):
            wanted = f"{n_indices} indices and {n_values} values with decimal points, as line 1 declares"
            raise ValueError(f"{path}, line {k}: got {shorten(' '.join(words))}, but an entry has {wanted}")
    # Comments become blank lines, so that SciPy's messages count lines as the file does.
    clean = dict.fromkeys(range(1, lines[-1][0] + 1), "") | {k: " ".join(words) for k, words in body}
    text = re.sub("[dD]", "e", re.sub(r"(?<!\S)\+", "", "\n".join(clean.values())))
    with _reading(path, "a Matrix Market file"):
        return scipy.io.mmread(io.BytesIO(f"%%MatrixMarket{banner[14:]}{text}\n".encode()))


def _finite(path: Path, array: Any) -> Any:
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{path}: the array holds text, cells or structures, not numbers")
    if sparse.issparse(array):
        if max(array.shape) > MAX_SPARSE_ROWS:
            raise ValueError(f"{path}: the shape {array.shape} is past the limit of {MAX_SPARSE_ROWS:,} rows")
        with _reading(path, "a sparse matrix"):
            if hasattr(array, "check_format"):
                array.check_format()
            array = array.toarray() if max(array.shape) <= MAX_DENSIFIED else sparse.csr_array(array)
    if not np.isfinite(array.data if sparse.issparse(array) else array).all():
        raise ValueError(f"{path}: the array holds NaN or infinity")
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)
