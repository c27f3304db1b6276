"""What a scanner makes of the phantom: CT or MR values, head motion and noise."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from .anatomy import GREYS, TEXTURE_STEPS, WHITES, Label, grid_affine

ECHO_TIME = 0.03  # s
RELAXIVITY = 0.25  # 1/s of transverse relaxation for the contrast agent that gives 1 HU

# Without contrast: HU, and the signal of a T2*-weighted image.
_BASELINES = {
    Label.AIR: (-1000, 0),
    Label.SCALP: (30, 350),
    Label.SKULL: (1000, 30),
    Label.CSF: (12, 1400),
    Label.ARTERY: (40, 900),
    Label.VEIN: (40, 800),
    **dict.fromkeys(GREYS, (35, 1000)),
    **dict.fromkeys(WHITES, (29, 800)),
}
_TEXTURE_CONTRAST = (3, 80)
# The fall in grey matter's MR signal for the contrast agent that gives 1 HU.
SIGNAL_PER_HU = _BASELINES[Label.GREY][1] * ECHO_TIME * RELAXIVITY


def value_table(enhancement: np.ndarray, modality: str) -> np.ndarray:
    """(t, label, texture step) HU or MR signal from the enhancement in HU."""
    column = ("CT", "MR").index(modality)
    texture = np.linspace(-1, 1, 2 * TEXTURE_STEPS + 1)
    baseline = np.array([_BASELINES[label][column] for label in Label])[:, None]
    baseline = baseline - _TEXTURE_CONTRAST[column] * texture
    if modality == "CT":
        return (baseline + enhancement).astype(np.float32)
    return (baseline * np.exp(-ECHO_TIME * RELAXIVITY * enhancement)).astype(np.float32)


def head_path(times: np.ndarray, size: float, seed: int, *, in_plane: bool) -> np.ndarray:
    """(t, 6) shifts along (z, y, x) in mm, then a rotation vector about them in degrees.

    The head drifts and jerks once. The longest shift and the largest turn are both `size`.
    """
    rng = np.random.default_rng([seed, 1])
    phase = np.linspace(0, 1, len(times))[:, None]
    drift = np.sin(np.pi * phase * rng.uniform(0.5, 2, 6)) * rng.normal(size=6)
    path = drift + (phase > rng.uniform(0.3, 0.6)) * rng.normal(size=6)
    if in_plane:
        path[:, [0, 4, 5]] = 0
    for part in (path[:, :3], path[:, 3:]):
        part *= size / np.linalg.norm(part, axis=1).max()
    return path


@dataclass(frozen=True, eq=False)
class Scanner:
    """Makes any one image on demand; the same image whenever and wherever it is asked for."""

    labels: np.ndarray
    texture: np.ndarray
    values: np.ndarray
    path: np.ndarray
    noise: float
    magnitude: bool
    seed: int

    def image(self, t: int, z: int) -> np.ndarray:
        """(y, x) float32 values of slice `z` in frame `t`."""
        clean = self._moved(t, z) if self.path[t].any() else self._still(t, z)
        if not self.noise:
            return clean
        rng = np.random.default_rng([self.seed, 0, t, z])
        noisy = clean + self.noise * rng.standard_normal(clean.shape, np.float32)
        if self.magnitude:
            return np.hypot(noisy, self.noise * rng.standard_normal(clean.shape, np.float32))
        return noisy

    def _still(self, t: int, z: int | slice) -> np.ndarray:
        return self.values[t][self.labels[z], self.texture[z] + TEXTURE_STEPS]

    def _moved(self, t: int, z: int) -> np.ndarray:
        shape = np.array(self.labels.shape)
        spacing = np.abs(np.diag(grid_affine(self.labels.shape))[2::-1])
        centre = (shape - 1) / 2
        back = Rotation.from_rotvec(self.path[t, 3:], degrees=True).inv().as_matrix()
        matrix = back * spacing / spacing[:, None]
        offset = centre + matrix @ ((z, 0, 0) - centre - self.path[t, :3] / spacing)
        corners = offset[0] + np.add.outer(*(matrix[0, 1:, None] * shape[1:, None] * (0, 1)))
        first, last = np.clip([corners.min(), corners.max() + 1], 0, shape[0] - 1).astype(int)
        source = self._still(t, slice(first, last + 1))
        return ndimage.affine_transform(
            source, matrix, offset - (first, 0, 0), (1, *shape[1:]), order=1, mode="nearest"
        )[0]
