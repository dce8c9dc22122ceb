import os
from pathlib import Path

import jax
import pytest

# Compiling takes nearly all of the tests' time, and a quarter as long without LLVM's optimiser.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ["ETCPHD_CACHE"] = ""
jax.config.update("jax_enable_x64", True)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of recordings that ETCPHD_DATA names; they are not part of the project."""
    folder = os.environ.get("ETCPHD_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set ETCPHD_DATA to the folder of recordings")
    return Path(folder)
