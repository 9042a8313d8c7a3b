import shutil
import sys

import pytest
from runtime.engines.cuda.standin import Device

from magnusgen.runtime.engines.cuda import device, shapes


@pytest.fixture(scope="session")
def programs(tmp_path_factory):
    return tmp_path_factory.mktemp("shim")


@pytest.fixture
def standin(programs, monkeypatch):
    """The stand-in, in the place of CuPy."""
    made = Device(programs)
    monkeypatch.setitem(sys.modules, "cupy", made.cupy)
    return made


@pytest.fixture
def shim(standin):
    """The stand-in, able to run kernels."""
    if not shutil.which("g++"):
        pytest.skip("g++ is not installed")
    return standin


@pytest.fixture
def gpu():
    """CuPy itself, with a device."""
    if lack := device.missing():
        pytest.skip(lack.partition(";")[0])
    return device.cupy()


@pytest.fixture(params=["shim", "gpu"])
def cupy(request):
    """Runs a test on the host under the shim, and again on a device if there is one."""
    found = request.getfixturevalue(request.param)
    return found.cupy if request.param == "shim" else found


@pytest.fixture
def lay_out(monkeypatch):
    """Lays small matrices out as large ones, with tiles that overlap, so that small CPU kernels can check them."""
    dense = shapes.dense

    def force(layout):
        def forced(dim, columns, dtype):
            block = {"TEAM": 32, "TILE_ROWS": 2, "TILE_COLUMNS": 2, "ON_CHIP": int(layout == "block")}
            return dense(dim, columns, dtype) | (block if dim > 1 and layout != "thread" else {})

        monkeypatch.setattr(shapes, "dense", forced)

    return force
