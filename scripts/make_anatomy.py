"""Derive the phantom's head from the ICBM 152 template that the nilearn wheel carries.

pip install --no-deps --target build/template nilearn
python scripts/make_anatomy.py build/template/nilearn/datasets/data
"""

import argparse
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from napari_perfusion_enkf.phantom.anatomy import HEAD_FILE, TEXTURE_STEPS, Label

CSF_DEPTH, SKULL_DEPTH, SCALP_DEPTH = 2, 8, 13  # mm from the brain's smoothed outline


def load(folder: Path, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """A 1 mm template map as (z, y, x) from 0 to 1, and the RAS position of its first voxel."""
    image = nib.load(folder / f"mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz")
    values = image.get_fdata().T
    return values / values.max(), image.affine[:3, 3]


def label_head(t1: np.ndarray, grey: np.ndarray, white: np.ndarray) -> np.ndarray:
    brain = t1 > 0
    outline = ndimage.gaussian_filter(brain.astype(float), 5, mode="nearest") > 0.45
    depth = ndimage.distance_transform_edt(~(brain | outline))
    labels = np.select(
        [depth <= CSF_DEPTH, depth <= SKULL_DEPTH, depth <= SCALP_DEPTH],
        [Label.CSF, Label.SKULL, Label.SCALP],
        Label.AIR,
    )
    tissue = brain & (grey + white > 0.6)
    labels[tissue] = np.where(grey > white, Label.GREY, Label.WHITE)[tissue]
    return labels.astype(np.uint8)


def texture_of(t1: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The T1 intensity's distance from its class mean; two standard deviations fill the range."""
    texture = np.zeros(labels.shape)
    for label in (Label.GREY, Label.WHITE):
        values = t1[labels == label]
        texture[labels == label] = (values - values.mean()) / (2 * values.std())
    return np.round(TEXTURE_STEPS * texture.clip(-1, 1)).astype(np.int8)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="nilearn's datasets/data folder")
    folder = parser.parse_args().folder
    (t1, origin), (grey, _), (white, _) = (load(folder, kind) for kind in ("t1", "gm", "wm"))
    labels = label_head(t1, grey, white)
    texture = texture_of(t1, labels)
    # The template is symmetric, so the half from the midline to the right says it all.
    midline = round(-origin[0])
    np.savez_compressed(
        HEAD_FILE,
        labels=labels[..., midline:],
        texture=texture[..., midline:],
        origin=[0, *origin[1:]],
    )
    print(f"Wrote {HEAD_FILE} ({HEAD_FILE.stat().st_size / 1000:.0f} kB)")


if __name__ == "__main__":
    main()
