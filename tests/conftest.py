import os
from pathlib import Path

import numba
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_configure(config):
    if hasattr(config, "workerinput"):
        # Processes that compile the same loop at once can mix up the files of a shared cache.
        worker = config.workerinput["workerid"]
        os.environ["NUMBA_CACHE_DIR"] = str(config.rootpath / ".pytest_cache" / "numba" / worker)
        numba.config.reload_config()  # napari's pytest plugin has imported Numba already
    elif config.getoption("numprocesses", None):
        # The workers already fill the cores. They inherit this before they load BLAS and Mesa.
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "LP_NUM_THREADS"):
            os.environ.setdefault(name, "1")


@pytest.fixture(scope="session")
def shared():
    """Reference data with licences of its own, kept in a folder beside the checkout."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the reference data is not beside the checkout")
    return SHARED
