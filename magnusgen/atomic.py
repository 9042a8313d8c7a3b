"""Writing a file so that a failure leaves the old one whole, and nothing else behind."""

import os
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl

_PREFIX, _SUFFIX = ".magnusgen-", ".tmp"
# A temporary file that no lock can vouch for is taken as abandoned after this many seconds without a write.
ABANDONED_AFTER = 3600


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a temporary file beside `path`, and rename it to `path` if the block succeeds.

    On Linux the file has no name until it is whole, so it goes with a killed process. Elsewhere the next write to the
    folder removes it.
    """
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f"{_PREFIX}{uuid.uuid4().hex}{_SUFFIX}")
    _remove_abandoned(target.parent)
    try:
        nameless = _open_nameless(target.parent)
        with nameless or open(temporary, "xb") as file:
            _lock(file)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if nameless:
                # Only with a directory's descriptor does Python follow the link. An absolute path ignores its value.
                os.link(f"/proc/self/fd/{file.fileno()}", temporary, src_dir_fd=file.fileno())
            if sys.platform == "win32":
                file.close()  # Windows renames no open file.
            os.replace(temporary, target)
    except OSError as error:
        if error.errno and (error.filename is None or str(temporary) in (error.filename, error.filename2)):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Replace a file with this text, in UTF-8."""
    with replacing(path) as file:
        file.write(text.encode())


def _open_nameless(folder: Path) -> BinaryIO | None:
    """Open a file in `folder` that has no name yet, or return None where the system cannot do that."""
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with suppress(OSError):  # Not every file system has them.
            return open(os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb")
    return None


def _lock(file: BinaryIO) -> bool:
    """Try to take the file's lock, which the system releases when this process dies, and return whether that worked."""
    if sys.platform != "win32":
        with suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
    return False


def _remove_abandoned(folder: Path) -> None:
    """Remove the temporary files that killed processes left in this folder."""
    names = []
    with suppress(OSError):
        names = [name for name in os.listdir(folder) if name.startswith(_PREFIX) and name.endswith(_SUFFIX)]
    for name in names:
        with suppress(OSError):
            with open(folder / name, "r+b") as file:
                status, free = os.fstat(file.fileno()), _lock(file)
            old = time.time() - status.st_mtime > ABANDONED_AFTER
            # A writer takes its lock before its first byte, so an empty file may have only just been made.
            if (free and status.st_size) or (old and (free or sys.platform == "win32")):
                (folder / name).unlink()
