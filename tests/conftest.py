import os
from pathlib import Path

import numba
import pytest

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"

# Processes that compile the same loop at once can mix up the files of a shared cache. This must
# come before the package is imported, which the conftest of a subfolder may do at once.
if worker := os.getenv("PYTEST_XDIST_WORKER"):
    os.environ["NUMBA_CACHE_DIR"] = str(ROOT / ".pytest_cache" / "numba" / worker)
    numba.config.reload_config()  # napari's pytest plugin has imported Numba already


def pytest_configure(config):
    if config.getoption("numprocesses", None):
        # The workers already fill the cores. They inherit this before they load BLAS and Mesa.
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "LP_NUM_THREADS"):
            os.environ.setdefault(name, "1")


@pytest.fixture(scope="session")
def shared():
    """Reference data with licences of its own, kept in a folder beside the checkout."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the reference data is not beside the checkout")
    return SHARED
