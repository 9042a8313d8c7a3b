"""Arrays from .npy, .npz, .mat, .mtx, .xlsx and text files. Nothing is ever unpickled."""

import inspect
import io
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import scipy.io
from scipy import sparse

from ..text import LOOKALIKES, read_text, shorten
from . import sheets
from .labels import with_numbered_header
from .readings import Array, DataFile, Reading
from .shapes import MAX_DENSIFIED
from .tables import parse_table

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
SUFFIXES = (".npy", ".npz", ".mat", ".mtx", ".xlsx", ".xlsm", *TEXT_SUFFIXES)
MAX_SPARSE_ROWS = 10**8
# SciPy 1.18 warns unless it is told which kind of sparse object to return, and 1.13 cannot be told.
_AS_ARRAYS = {"spmatrix": False} if "spmatrix" in inspect.signature(scipy.io.mmread).parameters else {}


def read_array(file: DataFile, likely: Sequence[str] = (), columns: int | None = None) -> list[Reading]:
    """Return the ways to read a file as a finite array or sparse matrix, with the plainest first.

    From an archive or a workbook, the part that `file` names is read. If it names none, that is the only part, or else
    the first of the names `likely` that is there. `columns` is passed to `parse_table`.
    """
    path, suffix = file.path, file.path.suffix.lower()
    if not path.is_file():
        raise ValueError(f"{path}: there is no such file")
    if suffix in (".xlsx", ".xlsm"):
        return _read_sheet(file, likely)
    if file.variable is not None and suffix not in (".npz", ".mat"):
        raise ValueError(f"{path}: only .npz, .mat and .xlsx files hold named parts; leave out ':{file.variable}'")
    if suffix in TEXT_SUFFIXES or suffix == ".mat" and _is_text_mat(path):
        return parse_table(read_text(path), str(path), file.keys, columns)
    name = None
    if suffix == ".npz":
        name, array = _read_npz(path, file.variable, likely)
    elif suffix == ".mat":
        name, array = _read_mat(path, file.variable, likely)
    elif suffix == ".mtx":
        array = _read_mtx(path)
    else:
        with _reading(path, "a NumPy array of numbers"), open(path, "rb") as stream:
            array = np.lib.format.read_array(stream, allow_pickle=False)
    return list(with_numbered_header(Reading(_finite(path, array), notes=(f"the variable {name}",) if name else ())))


def variables(path: Path) -> list[str]:
    """Return the names of the arrays in a .npz or .mat archive. Any other file has none."""
    suffix = path.suffix.lower()
    if not path.is_file() or suffix not in (".npz", ".mat") or suffix == ".mat" and _is_text_mat(path):
        return []
    with _reading(path, "an archive of arrays"), open(path, "rb") as file:
        if suffix == ".npz":
            return np.lib.npyio.NpzFile(file, allow_pickle=False).files
        return [name for name, *_ in scipy.io.whosmat(file)]


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    """Turn any error of a library's reader into a ValueError that names the file."""
    try:
        yield
    except Exception as error:  # On a damaged file the readers raise a dozen unrelated types.
        raise ValueError(f"{path}: cannot be read as {kind} ({str(error) or type(error).__name__})") from None


def _read_sheet(file: DataFile, likely: Sequence[str]) -> list[Reading]:
    with _reading(file.path, "an Excel workbook"):
        names = sheets.sheet_names(file.path, hidden=file.variable is not None)
    name = _choose(file.path, names, file.variable, likely, "sheet")
    with _reading(file.path, "an Excel workbook"):
        rows = sheets.sheet_rows(file.path, name)
    readings = sheets.parse_sheet(rows, f"{file.path}:{name}", file.keys)
    return [reading.then(reading.array, f"the sheet {name}") for reading in readings]


def _read_npz(path: Path, variable: str | None, likely: Sequence[str]) -> tuple[str | None, Array]:
    with open(path, "rb") as file:
        with _reading(path, "a NumPy archive"):
            archive = np.lib.npyio.NpzFile(file, allow_pickle=False)
        if {"format", "shape", "data"} <= set(archive.files):
            with _reading(path, "a SciPy sparse matrix"):
                return None, sparse.load_npz(path)
        name = _choose(path, archive.files, variable, likely)
        with _reading(path, "a NumPy archive of numbers"):
            return name, np.asarray(archive[name])


def _is_text_mat(path: Path) -> bool:
    """Return whether a .mat file is a table in text. Versions that SciPy cannot read are refused."""
    with open(path, "rb") as file:
        start = file.read(128)
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ValueError(f"{path}: version 7.3 files are not read; in MATLAB, save it again with the option -v7")
    if start.startswith(b"# Created by Octave"):
        raise ValueError(f"{path}: Octave's text format is not read; save it again with the option -v7")
    return bool(re.fullmatch(rb"[-+.\deE\s]+", start))  # save -ascii


def _read_mat(path: Path, variable: str | None, likely: Sequence[str]) -> tuple[str, Array]:
    with _reading(path, "a MATLAB file"):
        contents = scipy.io.loadmat(path, **_AS_ARRAYS)
    name = _choose(path, [name for name in contents if not name.startswith("__")], variable, likely)
    return name, contents[name]


def _choose(path: Path, names: list[str], variable: str | None, likely: Sequence[str], part: str = "variable") -> str:
    for name in [variable] if variable else names if len(names) == 1 else likely:
        if name in names:
            return name
    if not names:
        raise ValueError(f"{path}: the file holds no {part}s with anything in them")
    cause = f"there is no {part} {variable!r}" if variable else f"the file holds several {part}s"
    raise ValueError(f'{path}: {cause}; choose one of {", ".join(names)}, as in "{path.name}:{names[0]}"')


def _read_mtx(path: Path) -> Array:
    """Read a Matrix Market file. SciPy would read "1,5" and "1D5" as 1, so each entry is checked first."""
    text = read_text(path).translate(LOOKALIKES)
    banner = " ".join(text.lstrip().partition("\n")[0].split()).lower()
    if not banner.startswith("%%matrixmarket"):
        raise ValueError(f"{path}, line 1: a Matrix Market file starts with %%MatrixMarket")
    # Comments become blank lines, so that SciPy's messages count lines as the file does.
    text = re.sub(r"[^\S\n]{2,}|[^\S\n ]", " ", re.sub(r"(?m)^[^\S\n]*%.*", "", text))
    text = text.replace("\n ", "\n").replace(" \n", "\n").strip(" ")
    n_indices = 2 if "coordinate" in banner else 0
    n_values = 0 if "pattern" in banner else 2 if "complex" in banner else 1
    value = r"[+-]?\d+" if "integer" in banner else r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?"
    entry = " ".join([r"\d+"] * n_indices + [value] * n_values)
    sizes = re.search(".+", text)
    if sizes and (bad := re.compile(rf"\n(?!{entry}$)(.+)", re.ASCII | re.MULTILINE).search(text, sizes.end())):
        wanted = f"{n_indices} indices and {n_values} values with decimal points, as line 1 declares"
        line = text.count("\n", 0, bad.end()) + 1
        raise ValueError(f"{path}, line {line}: got {shorten(bad[1])}, but an entry has {wanted}")
    text = text.translate(str.maketrans("dD", "ee", "+"))
    with _reading(path, "a Matrix Market file"):
        return scipy.io.mmread(io.BytesIO(f"%%MatrixMarket{banner[14:]}{text}\n".encode()), **_AS_ARRAYS)


def _finite(path: Path, array: Array) -> Array:
    """Check that the array holds finite numbers, and return it in double precision, dense if it is small."""
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{path}: the array holds text, cells or structures, not numbers")
    if not math.prod(array.shape):
        raise ValueError(f"{path}: the array is empty")
    if not isinstance(array, np.ndarray):
        if max(array.shape) > MAX_SPARSE_ROWS:
            raise ValueError(f"{path}: the shape {array.shape} is past the limit of {MAX_SPARSE_ROWS:,} rows")
        with _reading(path, "a sparse matrix"):
            if hasattr(array, "check_format"):
                array.check_format()
            array = array.toarray() if max(array.shape) <= MAX_DENSIFIED else sparse.csr_array(array)
    if not np.isfinite(array.data if sparse.issparse(array) else array).all():
        raise ValueError(f"{path}: the array holds NaN or infinity")
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)
