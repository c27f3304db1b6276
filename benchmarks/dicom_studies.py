"""CT studies on disk, for timing. Simulating is slow, so the larger and compressed are copies."""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import imagecodecs
import numpy as np
from pydicom import dcmread, encaps, uid

from napari_perfusion_enkf import make_phantom

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from dicom_writer import write_dicom

ENCODERS = {
    uid.JPEGLosslessSV1: partial(imagecodecs.ljpeg_encode, bitspersample=16),
    uid.JPEG2000Lossless: partial(imagecodecs.jpeg2k_encode, reversible=True, codecformat="j2k"),
}


def write_scan(folder: Path, shape: tuple[int, int, int], motion: float) -> None:
    """A realistic stroke in 50 frames, in whole HU. Its true AIF goes to `folder` + ".txt"."""
    phantom = make_phantom(realistic=True, shape=shape, motion=motion)
    write_dicom(phantom.series, folder, slope=1)
    np.savetxt(folder.with_suffix(".txt"), phantom.aif.values)


def write_thinner(source: Path, folder: Path, parts: int) -> None:
    """The same head with each slice cut into `parts` equal ones."""

    def cut(path: Path) -> None:
        file = dcmread(path)
        (x, y, z), thickness = file.ImagePositionPatient, file.SliceThickness / parts
        first = parts * file.InstanceNumber
        file.SliceThickness = file.SpacingBetweenSlices = f"{thickness:.6f}"
        for part in range(parts):
            file.ImagePositionPatient = [x, y, f"{z + part * thickness:.6f}"]
            file.InstanceNumber = first + part
            file.SOPInstanceUID = file.file_meta.MediaStorageSOPInstanceUID = uid.generate_uid()
            file.save_as(folder / f"{path.name}_{part}")

    _convert_each(source, folder, cut)


def write_compressed(source: Path, folder: Path, syntax: uid.UID) -> None:
    """The same study in one of the transfer syntaxes of `ENCODERS`."""

    def compress(path: Path) -> None:
        file = dcmread(path)
        file.PixelData = encaps.encapsulate([bytes(ENCODERS[syntax](file.pixel_array))])
        file["PixelData"].VR, file["PixelData"].is_undefined_length = "OB", True
        file.file_meta.TransferSyntaxUID = syntax
        file.save_as(folder / path.name)

    _convert_each(source, folder, compress)


def _convert_each(source: Path, folder: Path, convert: Callable[[Path], None]) -> None:
    folder.mkdir()
    with ThreadPoolExecutor() as pool:
        list(pool.map(convert, source.iterdir()))
