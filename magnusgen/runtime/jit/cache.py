"""The folder of emitted kernels and derived schemes. Anything in it may be missing, damaged or read-only."""

import atexit
import hashlib
import os
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import platformdirs

from ... import atomic
from ...folders import PACKAGE, TEMPLATES


def folder() -> Path:
    chosen = os.environ.get("MAGNUSGEN_CACHE_DIR") or platformdirs.user_cache_dir("magnusgen", appauthor=False)
    return Path(os.path.abspath(os.path.expanduser(chosen)))


def digest(content: str | bytes) -> str:
    return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()[:24]


@cache
def fingerprint() -> str:
    """Return a hash of the code that writes kernels, so that no version reads what another has stored."""
    files = [*PACKAGE.glob("symbolic/*.py"), *PACKAGE.glob("codegen/**/*.py"), *TEMPLATES.glob("*.j2")]
    files.append(PACKAGE / "runtime/jit/program.py")  # it declares the records that are stored
    return digest(b"".join(file.read_bytes() for file in sorted(files)))


def read(name: str) -> bytes | None:
    """Return what `write` stored, or None unless it is whole."""
    with suppress(OSError):
        content, _, checksum = (folder() / name).read_bytes().rpartition(b"\n")
        if checksum == digest(content).encode():
            return content
    return None


def write(name: str, content: bytes) -> None:
    """Store `content` with a checksum, unless the folder cannot be written."""
    with suppress(OSError):
        folder().mkdir(parents=True, exist_ok=True)
        with atomic.replacing(folder() / name) as file:
            file.write(content + b"\n" + digest(content).encode())


def place(name: str, source: str) -> Path:
    """Return a file that holds `source`: in the cache, or in a temporary folder if the cache cannot be written."""
    path = folder() / name
    with suppress(OSError):
        if path.read_bytes() == source.encode():
            return path
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        atomic.write_text(path, source)
    except OSError:
        path = _spare_folder(os.getpid()) / name
        atomic.write_text(path, source)
    return path


@cache
def _spare_folder(pid: int) -> Path:
    spare = tempfile.mkdtemp(prefix="magnusgen-")
    atexit.register(lambda: shutil.rmtree(spare, ignore_errors=True) if os.getpid() == pid else None)
    return Path(spare)
