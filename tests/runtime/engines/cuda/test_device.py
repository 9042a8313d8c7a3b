"""What is said when the back end cannot run."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from runtime.engines.cuda.cases import DENSE, REAL, TS

import magnusgen as mg
from magnusgen.cli import main
from magnusgen.runtime.engines.cuda import device


def unusable_nvrtc():
    raise ImportError("libnvrtc.so.13: cannot open shared object file")


@pytest.fixture(params=["cupy", "driver", "old driver", "device", "old device", "nvrtc"])
def complaint(request, standin, monkeypatch):
    """Takes one thing away, and gives what must then be said."""
    match request.param:
        case "cupy":
            monkeypatch.setitem(sys.modules, "cupy", None)
            return r'CuPy is not installed; run pip install "\.\[cuda\]"'
        case "driver":
            standin.driver = 0
            return "there is no NVIDIA driver; install release 580 or later for CUDA 13, or 525"
        case "old driver":
            standin.driver = 12040
            return r"driver is for CUDA 12, which is too old for this CuPy; install .*\[cuda12\]"
        case "old device":
            standin.capability = 7, 0
            return r"compute capability 7.0, and NVRTC 13 builds only for 7.5 and later; .*\[cuda12\]"
        case "device":
            standin.n_devices = 0
            return "there is no CUDA device .*; install an NVIDIA GPU"
    standin.cupy.cuda.nvrtc.getVersion = unusable_nvrtc
    return "no NVRTC .*; run pip install"


def test_what_is_missing_is_named_before_any_work(complaint):
    def drift(t):
        assert t == 0
        return REAL.drift

    sde = mg.LinearSDE(drift=drift)
    for function, keywords in [(mg.solve, {}), (mg.expand, {"order": 2}), (mg.estimate, {"n_paths": 9})]:
        with pytest.raises(RuntimeError, match=complaint):
            function(sde, TS, backend="cuda", **keywords)


def test_info_says_the_same(complaint, capsys):
    assert main(["info"]) == 0
    assert f"\ncuda: not available: {device.missing()}\n" in capsys.readouterr().out


def test_with_an_executor_a_worker_is_asked(complaint):
    with ThreadPoolExecutor(1) as executor, pytest.raises(RuntimeError, match=complaint):
        DENSE["real"](backend="cuda", executor=executor)


def test_info_names_the_device(standin, capsys):
    main(["info"])
    assert "cuda: Stand-in, sm_80, 40 GB" in capsys.readouterr().out


def test_cuda_12_serves_an_older_driver_and_an_older_device(standin):
    standin.built_for, standin.driver, standin.capability = 12, 12040, (7, 0)
    assert device.missing() is None


def test_the_installed_cupy_is_diagnosed():
    pytest.importorskip("cupy", reason="CuPy is not installed")
    assert device.missing() is None or "driver" in device.missing()


def test_a_solve_on_the_cpu_does_not_import_cupy(python):
    code = "import sys, magnusgen as mg; mg.solve(mg.LinearSDE(drift=[[0, 1], [2, 0]]), [0, 1], dt=1)"
    assert python(f"{code}; print('cupy' in sys.modules)") == "False"


def test_local_memory_that_does_not_fit_is_refused_before_the_launch(standin):
    standin.local_bytes = 8192  # for each of 221,184 threads, on a device of 1.07 GB
    with pytest.raises(RuntimeError, match="need 1.81 GB of local memory, and the device has 1.07 GB free"):
        mg.solve(mg.LinearSDE(drift=np.eye(2), diffusion=np.eye(2)), [0, 1], dt=1, backend="cuda")
    assert not standin.launches


def test_local_memory_is_taken_from_the_room_once(standin):
    assert device.room(device.reserve_local_memory(1024)) == (2**30 - 1024 * 108 * 2048) // 4
    assert device.reserve_local_memory(1000) == 0


def test_a_lost_entry_is_told_of_with_the_state_on_the_device(cupy):
    sde = mg.LinearSDE(drift=mg.Sampled([0, 500], [np.diag([1, -1]), np.diag([-1, 1])]))
    with pytest.warns(RuntimeWarning, match="outgrow"):
        mg.solve(sde, [0, 1500], x0=cupy.asarray(np.ones(2)), normalize=True, backend="cuda")
