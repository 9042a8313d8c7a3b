"""A result as an .npz file: arrays, and a JSON header that names them. docs/storage.md gives the format."""

import json
import os
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import BinaryIO, NamedTuple, TypeVar

import numpy as np

from ... import atomic
from ..base import checks
from .packing import STEPS, Node

Arrays = Mapping[str, np.ndarray]
Result = TypeVar("Result")


class Format(NamedTuple):
    name: str
    version: int  # the version that is written; every earlier one is read too


SOLUTION = Format("magnusgen.Solution", 3)
ESTIMATE = Format("magnusgen.Estimate", 2)
MOMENTS = Format("magnusgen.Moments", 1)
TRAJECTORIES = Format("magnusgen.Trajectories", 2)

# What zipfile, NumPy and `Unpacker` raise on bytes that `write` did not write.
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, OSError, RuntimeError, ArithmeticError,
    AttributeError, LookupError, TypeError, ValueError,
)  # fmt: skip


def write(path: str | os.PathLike[str], format: Format, header: Node, arrays: Arrays) -> None:
    """Write to exactly `path`. If that fails, a file that was there stays whole."""
    path, text = _checked_path(path), json.dumps(header, default=lambda value: np.asarray(value).tolist())
    labels = {"format": np.array(format.name), "format_version": np.array(format.version), "header": np.array(text)}
    with atomic.replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in {**labels, **arrays}.items():
            member = zipfile.ZipInfo(f"{name}.npy")
            # Random numbers would be slow to compress, and no smaller.
            if name == "header" or name.endswith(STEPS):
                member.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(member, "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, array, allow_pickle=False)


def read(path: str | os.PathLike[str], readers: Mapping[Format, Callable[[Node, Arrays], Result]]) -> Result:
    """Check a file, and return what the reader for its format makes of its header and its arrays."""
    path = _checked_path(path)
    with open(path, "rb") as file, _open_archive(file, path) as arrays:
        reader = readers[_format(arrays, path, list(readers))]
        with _reporting_damage(path):
            return reader(json.loads(str(arrays["header"])), arrays)


def _checked_path(path: object) -> str:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name such as 'run.npz', got {checks.show(path)}")
    return os.fsdecode(path)


@contextmanager
def _reporting_damage(path: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        cause = f"a part is missing: {error}" if isinstance(error, KeyError) else str(error) or type(error).__name__
        raise ValueError(f"{path} is truncated or damaged ({cause}); copy or save it again") from None


def _open_archive(file: BinaryIO, path: str) -> np.lib.npyio.NpzFile:
    start = file.read(2)
    if start != b"PK":
        cause = "is not an .npz archive" if start else "is empty"
        raise ValueError(f"{path} {cause}; mg.load reads the files that Solution.save writes")
    with _reporting_damage(path):
        # Checksums come first, since NumPy allocates whatever shape a damaged member states.
        with zipfile.ZipFile(file) as archive:
            if member := archive.testzip():
                raise ValueError(f"{member} fails its checksum")
        file.seek(0)
        return np.load(file, allow_pickle=False)


def _format(arrays: Arrays, path: str, known: list[Format]) -> Format:
    """Return the known format that the file states, after refusing a version that is too new."""
    with _reporting_damage(path):
        found = next((format for format in known if "format" in arrays and str(arrays["format"]) == format.name), None)
        version = checks.integer("format_version", arrays["format_version"].item(), 1, 2**63) if found else 0
    if found is None:
        raise ValueError(
            f"{path} is not a magnusgen solution: it holds {checks.show(list(arrays))}; open it with numpy.load"
        )
    if version > found.version:
        raise ValueError(
            f"{path} has format version {version}, and this magnusgen reads version {found.version} and earlier; "
            "upgrade magnusgen"
        )
    return found
