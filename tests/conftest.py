import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import Phase, settings

settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=40, database=None, phases=[Phase.explicit, Phase.generate]
)
settings.load_profile("quick")
os.environ.setdefault("MPLBACKEND", "Agg")

CHOSEN = os.environ.get("MAGNUSGEN_COMPILE")  # "always" runs the whole suite on kernels
TESTS = Path(__file__).parent
# Tests of these always compile. Others leave small jobs to NumPy, by a rule that no other test can change.
KERNELS = [TESTS / name for name in ("codegen", "released", "runtime/engines", "runtime/jit")]


def pytest_configure(config):
    """Keep kernels out of the user's cache. Workers and child processes inherit the folder."""
    if not os.environ.get("MAGNUSGEN_CACHE_DIR"):
        folder = os.environ["MAGNUSGEN_CACHE_DIR"] = tempfile.mkdtemp(prefix="magnusgen-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Before any fixture. Child processes inherit the setting."""
    compiles = item.get_closest_marker("compiled") or any(map(item.path.is_relative_to, KERNELS))
    os.environ["MAGNUSGEN_COMPILE"] = "always" if compiles else CHOSEN or "large"


@pytest.fixture(scope="session")
def start_python():
    """Starts code in a new interpreter, with keywords as environment variables."""

    def start(code, **variables):
        path = os.pathsep.join([str(TESTS.parent), str(TESTS), *filter(None, [os.environ.get("PYTHONPATH")])])
        env = os.environ | {"PYTHONPATH": path} | {name: str(value) for name, value in variables.items()}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen([sys.executable, "-c", code], env=env, text=True, **pipes)

    return start


@pytest.fixture(scope="session")
def python(start_python):
    """Runs code in a new interpreter, and returns what it printed."""

    def run(code, **variables):
        with start_python(code, **variables) as process:
            try:
                out, err = process.communicate(timeout=300)
            finally:
                process.kill()
        assert process.returncode == 0, err
        return out.strip()

    return run
