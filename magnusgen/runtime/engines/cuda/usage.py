"""What a kernel takes from a multiprocessor, as NVRTC reports it. This needs no driver and no device."""

import re
from typing import NamedTuple

from . import device, shapes
from .launch import options

SHARED_BYTES = {80: 164 * 1024, 90: 228 * 1024}  # of one multiprocessor
ADDED_BY_CUPY = ("-ftz=true", "--device-as-default-execution-space")
FIRST_WITH_CACHE = (12, 9)  # of NVRTC, whose cache keeps no report. Earlier ones reject the option that bypasses it


class Usage(NamedTuple):
    architecture: int
    block: int  # threads
    registers: int  # of each thread
    spilled: int  # bytes
    stack: int  # bytes of local memory, spilled or indexed at run time
    shared: int  # bytes of each block

    @property
    def occupancy(self) -> float:
        """The share of a multiprocessor's 64 warps that fit. It has 4 banks of 16,384 registers, and 32 block slots."""
        warps = self.block // shapes.WARP
        by_registers = 4 * (16384 // (-(-self.registers // 8) * 256)) // warps
        by_memory = SHARED_BYTES[self.architecture] // (-(-self.shared // 128) * 128 + 1024)
        return min(by_registers, by_memory, 64 // warps, 32) * warps / 64


def usage(source: str, settings: dict[str, int], architecture: int) -> Usage:
    """Compile a file with one kernel, with the options that it gets at a launch."""
    log = _log(source, (*options(settings), *ADDED_BY_CUPY, f"-arch=sm_{architecture}"))
    if "registers" not in log:
        raise RuntimeError(f"NVRTC did not compile the kernel:\n{log}")
    words = ("registers", "bytes spill (?:stores|loads)", "bytes stack frame", "bytes smem")
    counts = [sum(map(int, re.findall(rf"(\d+) {word}", log))) for word in words]
    return Usage(architecture, shapes.block(settings), *counts)


def _log(source: str, flags: tuple[str, ...]) -> str:
    nvrtc = device.cupy().cuda.nvrtc
    if nvrtc.getVersion() >= FIRST_WITH_CACHE:
        flags += ("--no-cache",)
    program = nvrtc.createProgram(source, "kernel.cu", (), ())
    try:
        nvrtc.compileProgram(program, (*flags, "--ptxas-options=-v"))
        return nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError:
        return nvrtc.getProgramLog(program)
    finally:
        nvrtc.destroyProgram(program)
