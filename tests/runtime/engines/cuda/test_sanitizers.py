"""The kernels with a real thread for each of a block's, under ThreadSanitizer and AddressSanitizer."""

import subprocess
from functools import cache

import pytest
from runtime.engines.cuda.cases import DENSE, OTHERS, bump, random_sde, solving
from runtime.engines.cuda.standin import KernelFault

# Sizes that tiles do not divide, on both sides of the limit of shared memory, and steps long enough to need squaring.
CASES = {
    "shared memory": solving(random_sde(9, size=4.0), order=2),
    "global memory": solving(random_sde(27), order=2, dt=0.3, n_paths=2),
    "a vector": solving(random_sde(9), x0=bump(9), order=2),
    "a wide state": solving(random_sde(3), x0=[[1.0] * 11] * 3, order=2),
    "offsets": solving(random_sde(4, drift_offset=bump(4)), x0=bump(4), order=2),
    "sparse": OTHERS["sparse"],
    "sparse and long": OTHERS["sparse and long"],
    **{name: DENSE[name] for name in ("formula in t and W", "sampled on each path", "expand in time")},
}


@cache
def works(sanitizer, folder):
    program = folder / f"empty-{sanitizer}"
    command = ["g++", f"-fsanitize={sanitizer}", "-x", "c++", "-", "-o", program]
    built = subprocess.run(command, input=b"int main() {}", capture_output=True)
    return built.returncode == 0 and subprocess.run([program], capture_output=True).returncode == 0


def sanitize(shim, sanitizer):
    if not works(sanitizer, shim.folder):
        pytest.skip(f"g++ -fsanitize={sanitizer} does not work on this machine")
    shim.sanitizer = sanitizer


@pytest.mark.parametrize("sanitizer", ["thread", "address"])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.thorough
def test_kernels_with_a_block_for_each_path_are_clean(shim, lay_out, monkeypatch, name, sanitizer):
    sanitize(shim, sanitizer)
    if name in DENSE:
        lay_out("block")
    # So that blocks go on to a second path.
    monkeypatch.setattr("magnusgen.runtime.engines.cuda.launch.MOST_THREADS", 64)
    CASES[name](backend="cuda")
    assert any(launch.TEAM > 1 for launch in shim.launches)


@pytest.mark.parametrize("sanitizer", ["thread", "address"])
@pytest.mark.thorough
def test_threads_with_a_path_each_keep_to_their_own_scratch(shim, sanitizer):
    sanitize(shim, sanitizer)
    DENSE["expand in time"](backend="cuda", n_paths=130)


@pytest.mark.parametrize(
    ("sanitizer", "right", "wrong", "report"),
    [
        ("thread", "    sync();\n", "", "data race"),
        ("address", "__shared__ T name[max(size, 1)]", "__shared__ T name[size - 1]", "buffer-overflow"),
    ],
)
@pytest.mark.thorough
def test_a_planted_fault_is_found(shim, sanitizer, right, wrong, report):
    sanitize(shim, sanitizer)
    shim.edit = lambda source: source.replace(right, wrong)
    with pytest.raises(KernelFault, match=report):
        CASES["shared memory"](backend="cuda")


@pytest.mark.thorough
def test_one_missing_barrier_is_found(shim):
    """ThreadSanitizer does not report every race, and then the paths show it."""
    sanitize(shim, "thread")
    shim.edit = lambda source: source.replace("    sync();\n}\n\n// c = a b for square", "}\n\n// c = a b for square")
    with pytest.raises((KernelFault, RuntimeWarning), match="data race|infinity or NaN"):
        CASES["shared memory"](backend="cuda")


def test_blocks_that_share_their_scratch_are_found(shim):
    shim.edit = lambda source: source.replace("off_chip + blockIdx.x", "off_chip + 0")
    with pytest.raises(KernelFault, match="two blocks wrote to one place"):
        CASES["global memory"](backend="cuda")
