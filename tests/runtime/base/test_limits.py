"""The check of memory, on made-up cgroups and under a limit of the process."""

import os
from pathlib import Path

import pytest

from magnusgen.runtime.base import limits

GB, NO_LIMIT = 10**9, 9223372036854771712


@pytest.mark.skipif(os.name != "posix", reason="cgroups are Linux's")
@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": GB}),
        ("0::/jobs/7", {"jobs/7/memory.max": "max", "jobs/memory.max": GB}),
        ("5:cpu:/\n4:memory:/docker/7", {"memory/memory.limit_in_bytes": GB}),
        ("4:cpu,memory:/job\n0::/", {"memory/job/memory.limit_in_bytes": GB, "memory/memory.limit_in_bytes": NO_LIMIT}),
    ],
    ids=["v2 container", "v2 parent", "v1 container", "v1 batch job"],
)
def test_the_limit_of_a_cgroup_counts(monkeypatch, groups, files):
    texts = {Path("/sys/fs/cgroup", name): f"{limit}\n" for name, limit in files.items()}
    texts[Path("/proc/self/cgroup")] = groups

    def read(path):
        if path not in texts:
            raise FileNotFoundError(path)
        return texts[path]

    monkeypatch.setattr(Path, "read_text", read)
    limits.check_memory(GB, "xs", "give fewer paths")
    with pytest.raises(ValueError, match="xs would take 1.5 GB, and there is 1.0 GB of memory; give fewer paths"):
        limits.check_memory(15 * GB // 10, "xs", "give fewer paths")


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="only Linux tells the size of a process")
def test_a_limit_on_the_address_space_counts(python):
    code = """
import resource
from magnusgen.runtime.base import limits
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 10**9, resource.getrlimit(resource.RLIMIT_AS)[1]))
limits.check_memory(9 * 10**8, "xs", "give fewer paths")
try:
    limits.check_memory(12 * 10**8, "xs", "give fewer paths")
except ValueError as error:
    print(error)
"""
    assert python(code) == "xs would take 1.2 GB, and there is 1.0 GB of memory; give fewer paths"
