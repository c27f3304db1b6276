"""The paper's kind of head: each voxel holds one class, and its curve comes from a table."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from . import curves
from .anatomy import GREYS, TEXTURE_STEPS, WHITES, Label, make_texture
from .head import CurveReadout
from .scanner import ECHO_TIME, GREY_SIGNAL, RELAXIVITY

# Without contrast: HU, and the signal of a T2*-weighted image.
_BASELINES = {
    Label.AIR: (-1000, 0),
    Label.SCALP: (30, 350),
    Label.SKULL: (1000, 30),
    Label.CSF: (12, 1400),
    Label.ARTERY: (40, 900),
    Label.VEIN: (40, 800),
    **dict.fromkeys(GREYS, (35, GREY_SIGNAL)),
    **dict.fromkeys(WHITES, (29, 800)),
}
_TEXTURE_CONTRAST = (3, 80)
_MASKS = {
    "pure": GREYS + WHITES,
    "healthy": (Label.GREY, Label.WHITE),
    "lesion": GREYS[1:] + WHITES[1:],
}


@dataclass(frozen=True, eq=False)
class LabelledHead:
    """A `Head` made of `labels` (z, y, x). The other fields are `make_phantom`'s options."""

    labels: np.ndarray
    times: np.ndarray
    modality: str
    delay: float
    residue: str
    artery_fraction: float

    @property
    def shape(self) -> tuple[int, ...]:
        return self.labels.shape

    def image(self, t: int, z: int | slice) -> np.ndarray:
        return self._values[t][self.labels[z], self._steps[z]]

    def moved_image(self, t: int, matrix: np.ndarray, offset: np.ndarray) -> np.ndarray:
        shape = np.array(self.shape)
        corners = offset[0] + np.add.outer(*(matrix[0, 1:, None] * shape[1:, None] * (0, 1)))
        first, last = np.clip([corners.min(), corners.max() + 1], 0, shape[0] - 1).astype(int)
        source = self.image(t, slice(first, last + 1))
        return ndimage.affine_transform(
            source, matrix, offset - (first, 0, 0), (1, *shape[1:]), order=1, mode="nearest"
        )[0]

    def aif(self, times: np.ndarray) -> np.ndarray:
        return curves.arterial_curve(times) * (RELAXIVITY if self.modality == "MR" else 1)

    def volume(self, name: str) -> np.ndarray:
        if name == "labels":
            return self.labels
        if name in _MASKS:
            return np.isin(np.arange(len(Label)), _MASKS[name])[self.labels]
        return curves.truth_tables(self.delay)[name].astype("f4")[self.labels, self._steps]

    def read_curves(self, readout: CurveReadout, times: np.ndarray) -> np.ndarray:
        table = self._enhancement(times)
        values = readout(table.reshape(len(times), -1)).reshape(table.shape[1:])
        return values.astype("f4")[self.labels, self._steps]

    def _enhancement(self, times: np.ndarray) -> np.ndarray:
        return curves.enhancement_table(times, self.delay, self.residue, self.artery_fraction)

    @cached_property
    def _steps(self) -> np.ndarray:
        return make_texture(self.shape) + TEXTURE_STEPS

    @cached_property
    def _values(self) -> np.ndarray:
        """(t, label, texture step) HU or MR signal."""
        column = ("CT", "MR").index(self.modality)
        texture = np.linspace(-1, 1, 2 * TEXTURE_STEPS + 1)
        baseline = np.array([_BASELINES[label][column] for label in Label])[:, None]
        baseline = baseline - _TEXTURE_CONTRAST[column] * texture
        enhancement = self._enhancement(self.times)
        if self.modality == "CT":
            return (baseline + enhancement).astype(np.float32)
        return (baseline * np.exp(-ECHO_TIME * RELAXIVITY * enhancement)).astype(np.float32)
