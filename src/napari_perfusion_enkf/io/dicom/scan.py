"""Find the DICOM images under a folder by their content, and read their headers."""

import functools
import itertools
import os
import stat
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pydicom
from pydicom import uid

from ...core.errors import InputError
from ...core.input_file import InputFile
from ..archive import archive_files, is_archive
from ..damage import reading, truncated
from ..lazy import MAX_PLANES
from .image import Image, series_key
from .layouts import images_in
from .pixels import locate_pixels
from .tags import Tags

MAX_FILES = 200_000
FILES_IN_A_GLANCE = 300
_IMAGE_CLASSES = {
    uid.CTImageStorage,
    uid.EnhancedCTImageStorage,
    uid.LegacyConvertedEnhancedCTImageStorage,
    uid.MRImageStorage,
    uid.EnhancedMRImageStorage,
    uid.LegacyConvertedEnhancedMRImageStorage,
}


class Fault(NamedTuple):
    """A CT or MR file that cannot be used. `series` is empty if even that is unreadable."""

    series: str
    message: str


class Contents(NamedTuple):
    images: list[Image]
    faults: list[Fault]


def is_dicom(source: InputFile) -> bool:
    try:
        with source.open() as file:
            return _starts_as_dicom(file.read(132))
    except (OSError, zipfile.BadZipFile, zlib.error):
        return False


def _starts_as_dicom(start: bytes) -> bool:
    """By its marker or, without a preamble, by a first element of group 2 or 8."""
    bare = start[:2] in (b"\x02\x00", b"\x08\x00") and len(start) == 132 and start[3] == 0
    return bare or start[128:] == b"DICM"


def holds_dicom(folder: Path) -> bool:
    """Whether one of the first files in a folder or zip archive is DICOM."""
    return any(map(is_dicom, itertools.islice(_files(folder, nested=True), FILES_IN_A_GLANCE)))


def scan_folder(folder: Path, *, nested: bool = True) -> Contents:
    """The images in a folder or zip archive, and the files that cannot be used."""
    files = tuple(itertools.islice(_files(folder, nested), MAX_FILES + 1))
    if len(files) > MAX_FILES:
        raise InputError(f"{folder} holds over {MAX_FILES:,} files. Open one study's folder.")
    return _scan_files(files)


def _files(folder: Path, nested: bool) -> Iterator[InputFile]:
    """Regular files. Links are followed, but not in circles."""
    if is_archive(folder):
        yield from archive_files(folder)
        return
    visited = set()
    for root, folders, names in os.walk(folder, followlinks=True):
        real = Path(root).resolve()
        if real in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if nested and not name.startswith("."))
        for path in (Path(root, name) for name in sorted(names) if not name.startswith("._")):
            try:
                status = path.stat()
            except OSError:
                continue
            if stat.S_ISREG(status.st_mode):
                yield InputFile(path, (status.st_size, status.st_mtime_ns), status.st_size)


@functools.lru_cache(maxsize=1)  # listing a folder and then opening a series is one scan
def _scan_files(files: tuple[InputFile, ...]) -> Contents:
    contents = Contents([], [])
    for source in files:
        images, faults = scan_file(source)
        contents.images.extend(images)
        contents.faults.extend(faults)
        if len(contents.images) > MAX_PLANES:
            raise InputError(f"There are over {MAX_PLANES:,} images. Open one study's folder.")
    return contents


def scan_file(source: InputFile) -> Contents:
    """The images in one file; none if it is a colour image, a report or a DICOMDIR."""
    path, series, matters = source.path, "", True
    try:
        with reading(path), source.open() as file:
            if not _starts_as_dicom(file.read(132)):
                return Contents([], [])
            file.seek(0)
            dataset = pydicom.dcmread(file, stop_before_pixels=True, force=True)
            tags, meta = Tags.of(dataset), dataset.file_meta
            series = series_key(tags)
            sop_class = tags.text("SOPClassUID") or meta.get("MediaStorageSOPClassUID")
            matters = sop_class in _IMAGE_CLASSES
            syntax = meta.get("TransferSyntaxUID") or uid.ImplicitVRLittleEndian
            if tags.number("SamplesPerPixel") == 3 or not (matters or tags.number("Rows")):
                return Contents([], [])
            at_end = file.tell() + 12 > source.size
            if at_end and syntax != uid.DeflatedExplicitVRLittleEndian:
                raise truncated(path)
            return Contents(images_in(tags, locate_pixels(source, file, tags, syntax)), [])
    except InputError as error:
        return Contents([], [Fault(series, str(error))] if matters else [])
