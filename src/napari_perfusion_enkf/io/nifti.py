"""NIfTI images: the header, the voxels plane by plane, and a 4D image as a series."""

import gzip
import math
import os
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ..core.errors import InputError
from ..core.series import Series
from .candidate import TYPE_THE_INTERVAL, Candidate, static_message
from .damage import reading, truncated
from .lazy import Shape, check_size, lazy_frames, mapped
from .sidecar import Sidecar, check_interval
from .spool import Spool

MILLIMETRES = {1: 1000.0, 2: 1.0, 3: 0.001}  # by the low three bits of xyzt_units
SECONDS = {8: 1.0, 16: 1e-3, 24: 1e-6}  # by the next three
BEST_DEFLATE_RATIO = 1032


def is_nifti(path: Path) -> bool:
    return path.name.lower().endswith((".nii", ".nii.gz")) and not path.name.startswith("._")


class NiftiImage:
    """A checked header and the way to its voxels. `shape` is (t, z, y, x); `affine` is in mm."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with reading(path):
            with path.open("rb") as file:
                zipped = file.read(2) == b"\x1f\x8b"  # browsers unpack files but keep the name
            self.header = _read_header(path, zipped)
            self.shape = _shape(self.header, path)
            self.dtype = self.header.get_data_dtype()
            self.offset = max(self.header.get_data_offset(), self.header.single_vox_offset)
            self.slope, self.intercept = self.header.get_slope_inter()
            self.affine = self.header.get_best_affine()
        if self.dtype.kind not in "iuf":
            raise InputError(f"{path} holds colour or complex voxels. Save it as real numbers.")
        if not np.isfinite(self.affine).all() or np.linalg.matrix_rank(self.affine) < 4:
            raise InputError(f"{path} has no valid voxel size or orientation. Export it again.")
        self.affine[:3] *= MILLIMETRES.get(int(self.header["xyzt_units"]) & 7, 1.0)
        self.plane_bytes = math.prod(self.shape[2:]) * self.dtype.itemsize
        self.gzipped = (
            _GzippedPlanes(path, self.offset, self.plane_bytes, self.shape[:2]) if zipped else None
        )

    @property
    def oriented(self) -> bool:
        return bool(self.header["sform_code"] or self.header["qform_code"])

    def check_complete(self) -> None:
        """Refuse a file too short for its header, if possible without unpacking it."""
        needed = self.offset + math.prod(self.shape[:2]) * self.plane_bytes
        with reading(self.path), self.path.open("rb") as file:
            size = file.seek(-4, os.SEEK_END) + 4
            unpacked_size = int.from_bytes(file.read(), "little")  # gzip's trailer, modulo 2^32
        if needed > size * (BEST_DEFLATE_RATIO if self.gzipped else 1):
            raise truncated(self.path)
        if self.gzipped and unpacked_size != needed % 2**32:
            self.plane(self.shape[0] - 1, 0)  # cut short, or several gzip members: find out

    def plane(self, t: int, z: int) -> np.ndarray:
        """(y, x) scaled values."""
        if self.gzipped:
            stored = np.frombuffer(self.gzipped.read(t, z), self.dtype).reshape(self.shape[2:])
        else:
            offset = self.offset + (t * self.shape[1] + z) * self.plane_bytes
            stored = mapped(self.path, offset, self.dtype, self.shape[2:])
        return stored if self.slope is None else stored * self.slope + self.intercept


def _read_header(path: Path, zipped: bool) -> Any:
    with gzip.open(path) if zipped else path.open("rb") as file:
        start = file.read(nib.Nifti2Header.sizeof_hdr)
    for kind in (nib.Nifti1Header, nib.Nifti2Header):
        if kind.may_contain_header(start):
            return kind(start[: kind.sizeof_hdr])
    raise InputError(f"{path} is {'not a NIfTI image' if start else 'empty'}. Export it again.")


def _shape(header: Any, path: Path) -> Shape:
    x, y, z, *more = (*map(int, header.get_data_shape()), 1, 1)
    check_size((*more[-3::-1], z, y, x), path)
    if sum(size > 1 for size in more) > 1:
        raise InputError(
            f"{path} has more than one axis besides space, such as echoes and time. "
            "Save one 4D image per echo."
        )
    return math.prod(more), z, y, x


@dataclass(eq=False)
class _GzippedPlanes:
    """A gzip stream cannot seek, so it is unpacked once, as far as the latest frame asked for."""

    path: Path
    offset: int
    plane_bytes: int
    counts: tuple[int, int]
    spool: Spool = field(default_factory=Spool)

    def read(self, t: int, z: int) -> bytes:
        with self.spool.lock:
            if (t, z) not in self.spool:
                # The first frame comes at once, for display; any other brings the whole file.
                self._unpack(self.counts[0] if t else 1)
            return self.spool.get((t, z))

    def _unpack(self, frames: int) -> None:
        with self.spool.filling(), reading(self.path), gzip.open(self.path) as stream:
            stream.seek(self.offset)
            for key in np.ndindex(frames, self.counts[1]):
                block = stream.read(self.plane_bytes)
                if len(block) < self.plane_bytes:
                    raise truncated(self.path)
                if key not in self.spool:
                    self.spool.put(key, block)
            stream.read(1)  # at the end of the stream, this verifies the checksum


def nifti_candidate(path: Path) -> Candidate:
    image, sidecar = NiftiImage(path), Sidecar(path)
    echo_times = (sidecar.echo_time,) if sidecar.echo_time else ()
    load = partial(_load, image, sidecar)
    return Candidate(path.name, sidecar.modality, image.shape, load, echo_times)


def _load(image: NiftiImage, sidecar: Sidecar, interval: float | None, echo: int) -> Series:
    frames, slices = image.shape[:2]
    if frames == 1:
        raise InputError(static_message(image.path))
    image.check_complete()
    warnings = _geometry_warnings(image) + sidecar.warnings
    if interval is not None:
        times = interval * np.arange(frames)
    elif (stated := sidecar.frame_times(frames)) is not None:
        times = stated
        step, unit = _header_step(image)
        typical = float(np.mean(np.diff(times)))
        if unit and step > 0 and not math.isclose(step * unit, typical, rel_tol=0.02):
            warnings.append(
                f"The sidecar's frame interval, {typical:g} s, is used; "
                f"the NIfTI header says {step * unit:g} s."
            )
    else:
        times = _header_interval(image, warnings) * np.arange(frames)
    return Series(
        lazy_frames(image.plane, image.shape),
        times,
        image.affine,
        sidecar.modality,
        slice_offsets=sidecar.slice_offsets(times, slices, warnings),
        echo_time=sidecar.echo_time,
        oriented=image.oriented,
        warnings=tuple(warnings),
    )


def _header_step(image: NiftiImage) -> tuple[float, float | None]:
    """pixdim[4], rounded to what float32 holds, and its unit in seconds if there is one."""
    step = float(f"{image.header['pixdim'][4]:.7g}")
    return step, SECONDS.get(int(image.header["xyzt_units"]) & 56)


def _header_interval(image: NiftiImage, warnings: list[str]) -> float:
    step, unit = _header_step(image)
    # Libraries write a step of 1 with no unit when they were told nothing.
    if not step > 0 or (step == 1 and unit is None):
        raise InputError(
            f"{image.path} does not record its frame interval, in the header or in a JSON "
            f"sidecar. {TYPE_THE_INTERVAL}"
        )
    if unit is None:
        warnings.append(f"The NIfTI header's time step, {step:g}, has no unit: read as seconds.")
    interval = step * (unit or 1.0)
    check_interval(interval, image.path)
    return interval


def _geometry_warnings(image: NiftiImage) -> list[str]:
    warnings = []
    if not image.oriented:
        warnings.append("The NIfTI header has no orientation: left and right are unknown.")
    if int(image.header["xyzt_units"]) & 7 not in MILLIMETRES:
        warnings.append("The NIfTI header's voxel size has no unit: read as millimetres.")
    return warnings
