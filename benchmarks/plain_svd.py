"""The least that makes maps from CT perfusion: read, smooth, deconvolve by SVD, save.

    python benchmarks/plain_svd.py DICOM_FOLDER AIF_FILE OUT_FOLDER

The yardstick for a whole run's time. It is given the AIF, one value per frame of 1 s, and has no
motion correction, mask, uncertainty or report.
"""

import sys
from collections import defaultdict
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
from scipy.ndimage import gaussian_filter

SMOOTHING = 2.0  # pixels
BASELINE_FRAMES = 5
CUT = 0.1  # of the largest singular value


def read_slices(folder: Path) -> list[np.ndarray]:
    """(t, y, x) HU for each slice, from the feet up."""
    images = defaultdict(dict)
    for path in folder.iterdir():
        file = pydicom.dcmread(path)
        units = file.pixel_array.astype(np.float32)
        units *= float(file.RescaleSlope)
        units += float(file.RescaleIntercept)
        images[float(file.ImagePositionPatient[2])][file.AcquisitionTime] = units
    return [np.stack([i for _, i in sorted(images.pop(z).items())]) for z in sorted(images)]


def deconvolution(aif: np.ndarray) -> np.ndarray:
    """(2 t, t) from a curve to its residue kernel, by block-circulant SVD."""
    padded = np.pad(aif, (0, len(aif)))
    convolution = np.column_stack([np.roll(padded, lag) for lag in range(len(padded))])
    return np.linalg.pinv(convolution, CUT)[:, : len(aif)].astype(np.float32)


def main(folder: Path, aif_file: Path, out: Path) -> None:
    aif = np.loadtxt(aif_file)
    inverse, maps = deconvolution(aif), defaultdict(list)
    for frames in read_slices(folder):
        curves = gaussian_filter(frames, SMOOTHING, axes=(1, 2))
        curves -= curves[:BASELINE_FRAMES].mean(0)
        kernels = np.tensordot(inverse, curves, 1)
        cbf, cbv = 6000 * kernels.max(0), 100 * curves.sum(0) / float(aif.sum())
        maps["cbf"].append(cbf)
        maps["cbv"].append(cbv)
        maps["mtt"].append(60 * cbv / np.maximum(cbf, 1e-3))
        maps["tmax"].append(kernels.argmax(0))
    for name, planes in maps.items():
        volume = np.array(planes, np.float32).T
        nib.save(nib.Nifti1Image(volume, np.eye(4)), out / f"{name}.nii.gz")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
