"""Blood-flow maps with uncertainty from CT perfusion and DSC-MRI. Research software only."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .errors import InputError
    from .inference.infer import infer
    from .inference.online import OnlineFilter
    from .io.read import read_series
    from .phantom.simulate import make_phantom
    from .pipeline import analyse
    from .series import Series
    from .settings import Settings

__all__ = [
    "InputError",
    "OnlineFilter",
    "Series",
    "Settings",
    "analyse",
    "infer",
    "make_phantom",
    "read_series",
]

# napari imports this package at start-up, so each name loads its module on first use.
_HOMES = {
    "InputError": ".errors",
    "OnlineFilter": ".inference.online",
    "Series": ".series",
    "Settings": ".settings",
    "analyse": ".pipeline",
    "infer": ".inference.infer",
    "make_phantom": ".phantom.simulate",
    "read_series": ".io.read",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("napari-perfusion-enkf")
    if name in _HOMES:
        return getattr(import_module(_HOMES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
