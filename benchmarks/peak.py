"""Peak memory. It is apart from `measure`, whose import of Numba would add to a fresh process's time and memory."""

import resource
import sys


def peak_megabytes() -> float:
    """Of this process. On Linux, `getrusage` would count the peak of the process that started it, too."""
    if sys.platform == "linux":
        with open("/proc/self/status") as status:
            return int(status.read().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
