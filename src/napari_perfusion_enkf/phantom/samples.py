"""Two ready-made studies of a stroke, as scanners deliver them."""

from typing import Any

from .simulate import make_phantom
from .truth import Phantom

_SCAN = {"realistic": True, "interval": 1.5}
_CT: dict[str, Any] = _SCAN | {"shape": (8, 192, 192), "duration": 58.5}
_DSC: dict[str, Any] = _SCAN | {"shape": (8, 128, 128), "duration": 73.5, "modality": "MR"}


def ct_sample(**changes: Any) -> Phantom:
    """CT perfusion: 40 frames, 1.2 mm pixels, 10 HU of noise. `changes` go to `make_phantom`."""
    return make_phantom(**_CT | changes)


def dsc_sample(**changes: Any) -> Phantom:
    """DSC-MRI: 50 frames, 1.75 mm pixels, an SNR of 44. `changes` go to `make_phantom`."""
    return make_phantom(**_DSC | changes)
