"""Calling the CUDA kernels with the arguments of the CPU's."""

import re
from functools import lru_cache
from types import ModuleType
from typing import cast

import numpy as np

from ...jit import bridge, launch
from ...jit.jobs import NoiseJob, packed
from ...noise.sources import Key
from . import device, shapes

MOST_THREADS = 1 << 19  # twice what the largest devices run at once; past it, a team takes several paths in turn
MOST_ENTRIES = 2**31  # in a team's scratch, which is partly indexed in 32 bits
WRITTEN = {"out", "sums", "x", "loss", "motion", "call"}  # the arguments that kernels change


def options(settings: dict[str, int]) -> tuple[str, ...]:
    """Return NVRTC's flags. It may fuse only the products that the source does, so that it rounds as the CPU does."""
    return ("--std=c++17", "--fmad=false", *(f"-D{name}={value}" for name, value in settings.items()))


@lru_cache(maxsize=256)
def _function(cupy: ModuleType, source: str, name: str, flags: tuple[str, ...]) -> device.Kernel:
    """Compile the kernel from ASCII, since CuPy writes it to a file in the locale's encoding. Only comments change."""
    return cupy.RawModule(code=source.encode("ascii", "replace").decode(), options=flags).get_function(name)


class CudaKernel:
    """The counterpart of `jit.launch.Kernel`. It touches the device only when it is called."""

    def __init__(self, name: str, settings: dict[str, int], dtype: np.dtype, source: str | None = None) -> None:
        self.name, self.settings, self.dtype = name, settings, dtype
        self.source = source or bridge.cuda.module(name)
        head = self.source.partition("__global__")[2].partition(f" {name}(")[2].partition(")")[0]
        self.parameters = re.findall(r"(\w+),", head)[:-1]  # all but `team_bytes` and `off_chip`
        # The paths that keep a device busy. Stretches of steps are cut so that their inputs stay small.
        self.lanes = 1024 if settings["TEAM"] == 1 else 32 if settings["ON_CHIP"] else 1
        self._uploaded: dict[str, tuple[np.ndarray, device.Array]] = {}

    def for_engine(self) -> launch.Kernel:
        """Return itself, typed as a CPU kernel. An engine only passes `scratch` on to `call`, so either kind serves."""
        return cast(launch.Kernel, self)

    def scratch(self, n_vectors: int) -> int:
        """Return the bytes that one thread or team needs. `call` allocates them, since it knows how many there are."""
        if n_vectors >= MOST_ENTRIES:
            raise ValueError(f"one path needs {n_vectors:,} numbers of scratch on the device; give a lower order")
        return n_vectors * max(self.dtype.itemsize, 8)

    def call(self, *arguments: device.Array) -> None:
        """Launch the kernel. Arrays on the host are uploaded, and receive what the kernel writes to them."""
        cupy, given = device.cupy(), dict(zip(self.parameters, arguments, strict=True))
        block, team_bytes = shapes.block(self.settings), given.get("matrix_work", 0)
        per_block = {"work": given.get("work", 0) * block, "matrix_work": team_bytes * block // self.settings["TEAM"]}
        placed = {name: self._placed(name, value) for name, value in given.items() if name not in per_block}
        function = _function(cupy, self.source, self.name, options(self.settings))
        room = device.room(device.reserve_local_memory(function.local_size_bytes))
        block_bytes = sum(per_block.values()) + self._off_chip() * self.dtype.itemsize
        n_blocks = self._grid(int(given["call"][0]), room // max(block_bytes, 1))
        placed |= {name: cupy.empty(n_blocks * size, np.uint8) for name, size in per_block.items()}
        off_chip = cupy.empty(n_blocks * self._off_chip(), self.dtype)
        function((n_blocks,), (block,), (*(placed[name] for name in given), np.int64(team_bytes), off_chip))
        for name in WRITTEN & given.keys():  # `call` is among them, so this also waits for the kernel
            if isinstance(given[name], np.ndarray) and given[name].size:
                placed[name].get(out=given[name])

    def _placed(self, name: str, array: np.ndarray | device.Array) -> device.Array:
        """Return the array on the device. A read-only one that comes again as the same object is uploaded only once."""
        if not isinstance(array, np.ndarray):
            return array
        if name in WRITTEN:
            return device.cupy().asarray(array)
        if name not in self._uploaded or self._uploaded[name][0] is not array:
            self._uploaded.pop(name, None)
            self._uploaded[name] = array, device.cupy().asarray(array)
        return self._uploaded[name][1]

    def _off_chip(self) -> int:
        """The numbers that a block keeps in global memory, because shared memory is too small for them."""
        if self.settings["ON_CHIP"]:
            return 0
        dim, columns = self.settings["DIM"], self.settings["COLUMNS"]
        return int(self.source.partition("SHARED_ARRAYS = ")[2].partition(";")[0]) * dim * max(dim, columns)

    def _grid(self, n_paths: int, most_blocks: int) -> int:
        block = shapes.block(self.settings)
        wanted = -(-n_paths * self.settings["TEAM"] // block)
        return max(1, min(wanted, MOST_THREADS // block, most_blocks))


def draw(key: Key, paths: range, channels: int, intervals: range, modes: int) -> device.Array:
    """Return the Gaussians of `jit.launch.draw` as an array on the device."""
    dtype = np.dtype(float)
    xi = device.cupy().empty((len(paths), channels, len(intervals), modes), dtype)
    if xi.size:
        noise = CudaKernel("noise", shapes.dense(1, 1, dtype), dtype)
        job = NoiseJob(len(paths), paths.start, len(intervals), intervals.start, *key, channels, modes)
        noise.call(xi.ravel(), packed(job), noise.scratch(modes))
    return xi
