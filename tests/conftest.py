from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """Reference data with licences of its own, kept in a folder beside the checkout."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the reference data is not beside the checkout")
    return SHARED
