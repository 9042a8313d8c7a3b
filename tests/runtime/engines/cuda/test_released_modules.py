"""Modules that the releases emitted give on a device the numbers that they gave on the CPU."""

import zipfile
from pathlib import Path

import numpy as np
import pytest
from released import frozen, stored
from runtime.engines.cuda.cases import gap

RELEASED = Path(frozen.__file__).parent
CASES = {
    **{name: ("0.1.0.zip", sde, frozen.TS, None) for name, (_, sde) in frozen.MODULES.items()},
    **{name: ("7b3a151.zip", sde, stored.TS, params) for name, (sde, params, _, _) in stored.MODULES.items()},
}


@pytest.mark.parametrize(
    "name", [name if name == "plain" else pytest.param(name, marks=pytest.mark.thorough) for name in CASES]
)
def test_a_released_module_gives_the_same_numbers_on_a_device(cupy, tmp_path, name):
    """The modules of 0.1.0 have their own CUDA files beside them, which must not be in the way."""
    archive, sde, ts, params = CASES[name]
    with zipfile.ZipFile(RELEASED / archive) as files:
        files.extractall(tmp_path)
    module = frozen.load(tmp_path / f"{name}.py")
    found = module.solve(sde, ts, params=params, n_paths=4, dt=0.125, rng=1, backend="cuda")
    with np.load(tmp_path / f"{name}_answers.npz") as expected:
        assert gap(found.xs, expected["solve"]) < 1e-10
