"""The first pass over a scan, which fits the chosen model to it."""

from ..core.progress import Steps
from ..core.settings import Settings
from .adaptive.learn import learn_adaptive
from .model import Model
from .paper.learn import learn_paper
from .scan import Scan


def learn(scan: Scan, settings: Settings) -> Steps[Model]:
    """Find the scan's noise and, for the adaptive model, its prior."""
    return (learn_paper if settings.model == "paper" else learn_adaptive)(scan, settings)
