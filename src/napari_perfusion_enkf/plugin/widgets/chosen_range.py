"""The range of one quantity that the thresholds and the inspector share."""

import math

from qtpy.QtCore import QObject, Signal

_FIRST_RANGES = {
    "cbf": (-math.inf, 20.0),
    "cbv": (-math.inf, 2.0),
    "mtt": (6.0, math.inf),
    "tmax": (6.0, math.inf),
    "delay": (2.0, math.inf),
}


class ChosenRange(QObject):
    """low <= quantity < high. Each quantity remembers its own bounds."""

    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.quantity = "cbf"
        self._bounds = dict(_FIRST_RANGES)

    @property
    def bounds(self) -> tuple[float, float]:
        return self._bounds[self.quantity]

    def set_quantity(self, quantity: str) -> None:
        if quantity != self.quantity:
            self.quantity = quantity
            self.changed.emit()

    def set_bounds(self, low: float, high: float) -> None:
        if (low, high) != self.bounds and low < high:
            self._bounds[self.quantity] = (low, high)
            self.changed.emit()

    def drag_to(self, low: float, high: float, span: tuple[float, float]) -> None:
        """Round dragged bounds; one that touches an end of `span` is open."""
        digits = 2 - math.floor(math.log10(span[1] - span[0]))
        self.set_bounds(
            -math.inf if low <= span[0] else round(low, digits),
            math.inf if high >= span[1] else round(high, digits),
        )

    def within(self, span: tuple[float, float]) -> tuple[float, float]:
        low, high = (min(max(bound, span[0]), span[1]) for bound in self.bounds)
        return low, high
