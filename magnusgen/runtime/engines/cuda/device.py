"""Finding CuPy and a device, and saying what is missing."""

import importlib
from typing import Any

import numpy as np

_INSTALL = 'pip install ".[cuda]" in the checkout of magnusgen'
_OLDEST_DRIVER = 13000  # as CUDA numbers its versions: 1000 × major + 10 × minor


def cupy() -> Any:
    return importlib.import_module("cupy")


def arrays_like(array: Any) -> Any:
    """NumPy or CuPy, whichever holds `array`."""
    return np if isinstance(array, np.ndarray) else cupy()


def missing() -> str | None:
    """The first thing that the back end lacks, with the remedy."""
    try:
        cuda = cupy().cuda
    except ImportError as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return f"CuPy is not installed; run {_INSTALL}"
        return f"CuPy does not load ({_brief(error)}); remove every cupy package, and run {_INSTALL}"
    return _missing_hardware(cuda.runtime) or _missing_compiler(cuda)


def _missing_hardware(runtime: Any) -> str | None:
    try:
        driver = runtime.driverGetVersion()
    except runtime.CUDARuntimeError:  # such as the toolkit's stub in place of a driver
        driver = 0
    if not driver:
        return "CuPy is installed, but there is no NVIDIA driver; install one for CUDA 13 (release 580 or later)"
    try:
        count, reason = runtime.getDeviceCount(), ""
    except runtime.CUDARuntimeError as error:
        if "InsufficientDriver" in str(error) and driver < _OLDEST_DRIVER:
            return f"the NVIDIA driver is for CUDA {driver // 1000}, which is too old; install release 580 or later"
        count, reason = 0, f" ({_brief(error)})"
    remedy = "install an NVIDIA GPU, or make one visible (CUDA_VISIBLE_DEVICES, docker run --gpus)"
    return None if count else f"CuPy and the driver are installed, but there is no CUDA device{reason}; {remedy}"


def _missing_compiler(cuda: Any) -> str | None:
    try:
        cuda.nvrtc.getVersion()
    except (ImportError, OSError, RuntimeError) as error:
        return f"CuPy finds no NVRTC to compile kernels with ({_brief(error)}); run {_INSTALL}"
    return None


def _brief(error: Exception) -> str:
    return " ".join(str(error).replace("=", "").split())[:160]


def require() -> None:
    if lack := missing():
        raise RuntimeError(f"backend 'cuda' cannot run: {lack}. Or use backend 'cpu'")


def describe() -> str:
    """For `magnusgen info`."""
    if lack := missing():
        return f"not available: {lack}"
    runtime = cupy().cuda.runtime
    found = runtime.getDeviceProperties(runtime.getDevice())
    name, memory = found["name"].decode(), found["totalGlobalMem"] / 1e9
    return f"{name}, sm_{found['major']}{found['minor']}, {memory:.0f} GB, through CuPy {cupy().__version__}"


def free_bytes() -> int:
    """What can still be allocated, counting the blocks that CuPy's pool holds unused, and within the pool's limit."""
    pool = cupy().get_default_memory_pool()
    free = cupy().cuda.runtime.memGetInfo()[0] + pool.free_bytes()
    return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free


def room() -> int:
    """For one kind of array: results, inputs or scratch. All are in use at once, with copies."""
    return free_bytes() // 4
