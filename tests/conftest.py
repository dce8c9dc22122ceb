import gc
import os
from pathlib import Path

import jax
import pytest

# Compiling takes nearly all of the tests' time, and a quarter as long without LLVM's optimiser.
FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):  # a third again, outside `etcphd.jit`; an unknown flag is fatal
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)
os.environ["ETCPHD_CACHE"] = ""
jax.config.update("jax_enable_x64", True)
# Tracing is much of the rest. It makes many objects, and notes the call stack of each operation.
gc.set_threshold(50_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.devices()  # or a command's test, if it came first, would split the CPU for all that follow

SLOWEST = "test_manual", "test_gradients", "test_scenes", "learning/", "studies/", "smoothing/"


def pytest_collection_modifyitems(items):
    """The files that compile most go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: [name not in item.nodeid.partition("::")[0] for name in SLOWEST])


@pytest.fixture(autouse=True)
def nothing_compiled_ahead(monkeypatch):
    """Slow tests would look like live use, and compile sizes that they never reach."""
    monkeypatch.setattr("etcphd.tracking.reserve.PATIENCE_SECONDS", float("inf"))


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(params=["cpu", "default"])
def either_device(request, monkeypatch):
    """Runs a test with a core's ways and with a GPU's. Functions under `jit` keep their first."""
    if request.param == "default":
        monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x))


@pytest.fixture(scope="session")
def data():
    """The folder of recordings that ETCPHD_DATA names; they are not part of the project."""
    folder = os.environ.get("ETCPHD_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set ETCPHD_DATA to the folder of recordings")
    return Path(folder)
