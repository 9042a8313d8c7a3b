"""A `Solution` as an .npz file: arrays, and a JSON header that names them. docs/storage.md gives the format."""

import json
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np

from ... import atomic
from ..base import checks
from .packing import STEPS, Packer, Unpacker
from .solution import Solution

FORMAT = "magnusgen.Solution"
VERSION = 1

# What zipfile, NumPy and `Unpacker` raise on bytes that `save` did not write.
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, OSError, RuntimeError, ArithmeticError,
    AttributeError, LookupError, TypeError, ValueError,
)  # fmt: skip


def save(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Write `solution` to exactly `path`. If that fails, a file that was there stays whole."""
    path, packer = _checked_path(path), Packer()
    header = json.dumps(packer.solution(solution), default=lambda value: np.asarray(value).tolist())
    arrays = {"format": np.array(FORMAT), "format_version": np.array(VERSION), "header": np.array(header)}
    with atomic.replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in (arrays | packer.arrays).items():
            member = zipfile.ZipInfo(f"{name}.npy")
            # Random numbers would be slow to compress, and no smaller.
            if name == "header" or name.endswith(STEPS):
                member.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(member, "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, array, allow_pickle=False)


def load(path: str | os.PathLike[str]) -> Solution:
    """Read what `Solution.save` wrote. Its `.sde` is None if a coefficient was code, such as a Python function."""
    path = _checked_path(path)
    with open(path, "rb") as file, _open_archive(file, path) as arrays:
        _check_format(arrays, path)
        with _reporting_damage(path):
            return Unpacker(arrays).solution(json.loads(str(arrays["header"])))


def _checked_path(path: Any) -> str:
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


def _open_archive(file: BinaryIO, path: str) -> Any:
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


def _check_format(arrays: Mapping[str, np.ndarray], path: str) -> None:
    with _reporting_damage(path):
        is_ours = "format" in arrays and str(arrays["format"]) == FORMAT
        version = checks.integer("format_version", arrays["format_version"].item(), 1, 2**63) if is_ours else None
    if version is None:
        raise ValueError(
            f"{path} is not a magnusgen solution: it holds {checks.show(list(arrays))}; open it with numpy.load"
        )
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this magnusgen reads version {VERSION} and earlier; "
            "upgrade magnusgen"
        )
