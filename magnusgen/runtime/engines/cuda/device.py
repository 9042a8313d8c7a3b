"""Finding CuPy and a device, and saying what is missing."""

import importlib
from functools import cache
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any  # of CuPy, which has no annotations and is imported only when it is needed
Kernel: TypeAlias = Any  # CuPy's RawKernel

_INSTALL = 'pip install ".[cuda]" in the checkout of magnusgen, or ".[cuda12]" for CUDA 12'
_TO_CUDA_12 = 'remove every cupy package, and run pip install ".[cuda12]" in the checkout of magnusgen'
_DRIVERS = "release 580 or later for CUDA 13, or 525 or later for CUDA 12"
_OLDEST_FOR_CUDA_12 = 5  # compute capability

_local_bytes: dict[tuple[int, ModuleType], int] = {}  # that the driver holds for each thread of each device


def cupy() -> ModuleType:
    return importlib.import_module("cupy")


def arrays_like(array: np.ndarray) -> ModuleType:
    """NumPy or CuPy, whichever holds `array`."""
    return np if isinstance(array, np.ndarray) else cupy()


def missing() -> str | None:
    """Return the first thing that the back end lacks, with the remedy, or None if it can run."""
    try:
        cuda = cupy().cuda
    except ImportError as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return f"CuPy is not installed; run {_INSTALL}"
        return f"CuPy does not load ({_brief(error)}); remove every cupy package, and run {_INSTALL}"
    return _missing_hardware(cuda.runtime) or _missing_compiler(cuda)


def _missing_hardware(runtime: ModuleType) -> str | None:
    try:
        driver = runtime.driverGetVersion()
    except runtime.CUDARuntimeError:  # such as the toolkit's stub in place of a driver
        driver = 0
    if not driver:
        return f"CuPy is installed, but there is no NVIDIA driver; install {_DRIVERS}"
    try:
        count, reason = runtime.getDeviceCount(), ""
    except runtime.CUDARuntimeError as error:
        major = driver // 1000  # CUDA numbers its versions as 1000 × major + 10 × minor
        if "InsufficientDriver" in str(error) and major < 13:
            remedy = f"install release 580 or later, or {_TO_CUDA_12}" if major == 12 else f"install {_DRIVERS}"
            return f"the NVIDIA driver is for CUDA {major}, which is too old for this CuPy; {remedy}"
        count, reason = 0, f" ({_brief(error)})"
    remedy = "install an NVIDIA GPU, or make one visible (CUDA_VISIBLE_DEVICES, docker run --gpus)"
    return None if count else f"CuPy and the driver are installed, but there is no CUDA device{reason}; {remedy}"


def _missing_compiler(cuda: ModuleType) -> str | None:
    try:
        version, oldest = cuda.nvrtc.getVersion()[0], min(cuda.nvrtc.getSupportedArchs())
    except (ImportError, OSError, RuntimeError) as error:
        return f"CuPy finds no NVRTC to compile kernels with ({_brief(error)}); run {_INSTALL}"
    major, minor = _capability(cuda.runtime.getDevice(), cuda.runtime)
    if 10 * major + minor >= oldest:
        return None
    remedy = _TO_CUDA_12 if version > 12 and major >= _OLDEST_FOR_CUDA_12 else "use a newer GPU"
    return (
        f"this GPU has compute capability {major}.{minor}, "
        f"and NVRTC {version} builds only for {oldest / 10} and later; {remedy}"
    )


@cache
def _capability(index: int, runtime: ModuleType) -> tuple[int, int]:
    """Return the device's compute capability. It is cached, since the query takes milliseconds."""
    found = runtime.getDeviceProperties(index)
    return found["major"], found["minor"]


def _brief(error: Exception) -> str:
    return " ".join(str(error).replace("=", "").split())[:160]


def require() -> None:
    if lack := missing():
        raise RuntimeError(f"backend 'cuda' cannot run: {lack}. Or use backend 'cpu'")


def describe() -> str:
    """Return the line about the device that `magnusgen info` prints."""
    if lack := missing():
        return f"not available: {lack}"
    runtime = cupy().cuda.runtime
    found = runtime.getDeviceProperties(runtime.getDevice())
    name, memory = found["name"].decode(), found["totalGlobalMem"] / 1e9
    return f"{name}, sm_{found['major']}{found['minor']}, {memory:.0f} GB, through CuPy {cupy().__version__}"


def has_watchdog() -> bool:
    """Whether the system ends a kernel that runs for about two seconds, as it does on a GPU that drives a display."""
    runtime = cupy().cuda.runtime
    return bool(runtime.deviceGetAttribute(runtime.cudaDevAttrKernelExecTimeout, runtime.getDevice()))


def free_bytes() -> int:
    """What can still be allocated, counting the blocks that CuPy's pool holds unused, and within the pool's limit."""
    pool = cupy().get_default_memory_pool()
    free = cupy().cuda.runtime.memGetInfo()[0] + pool.free_bytes()
    return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free


def reserve_local_memory(thread_bytes: int) -> int:
    """Return the bytes that the driver will set aside at the launch of a kernel with so much local memory a thread.

    It does so for every thread that the device can hold, however few are launched, and keeps them for later kernels.
    """
    runtime = cupy().cuda.runtime
    if (more := thread_bytes - _local_bytes.get(key := (runtime.getDevice(), runtime), 0)) <= 0:
        return 0
    needed = more * _resident_threads(*key)
    if needed > runtime.memGetInfo()[0]:
        cupy().get_default_memory_pool().free_all_blocks()  # the driver cannot take what the pool holds unused
    if needed > (free := runtime.memGetInfo()[0]):
        raise RuntimeError(
            f"backend 'cuda' cannot run: the kernel's threads need {needed / 1e9:,.2f} GB of local memory, and the "
            f"device has {free / 1e9:,.2f} GB free; free some of its memory, give a lower order, or use backend 'cpu'"
        )
    _local_bytes[key] = thread_bytes
    return needed


@cache
def _resident_threads(index: int, runtime: ModuleType) -> int:
    found = runtime.getDeviceProperties(index)
    return found["multiProcessorCount"] * found["maxThreadsPerMultiProcessor"]


def room(reserved: int = 0) -> int:
    """Return the bytes that results, inputs or scratch may each take. All three exist at once, and have copies."""
    return max(free_bytes() - reserved, 0) // 4
