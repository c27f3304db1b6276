"""The files in a zip archive. They are read in place, so nothing is ever unpacked by its name."""

import zipfile
from pathlib import Path, PurePosixPath

from ..core.errors import InputError
from ..core.input_file import InputFile
from .damage import reading

MAX_ARCHIVE_BYTES = 20 * 10**9  # unpacked
MAX_MEMBER_BYTES = 2 * 10**9  # each is held in memory while it is read
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
_ENCRYPTED = 1


def is_archive(path: Path) -> bool:
    return path.suffix.lower() == ".zip" and path.is_file()


def archive_files(path: Path) -> list[InputFile]:
    """All but the hidden files that macOS adds."""
    with reading(path), zipfile.ZipFile(path) as archive:
        stamp = InputFile.of(path).stamp
        entries = [
            entry
            for entry in archive.infolist()
            if not (entry.is_dir() or PurePosixPath(entry.filename).name.startswith("._"))
        ]
    sizes = [entry.file_size for entry in entries]
    if sum(sizes) > MAX_ARCHIVE_BYTES or max(sizes, default=0) > MAX_MEMBER_BYTES:
        raise InputError(
            f"{path} is over the limit for a zip archive: {MAX_ARCHIVE_BYTES / 1e9:g} GB unpacked, "
            f"and {MAX_MEMBER_BYTES / 1e9:g} GB for one file. Unpack it first."
        )
    if any(entry.flag_bits & _ENCRYPTED for entry in entries):
        raise InputError(f"{path} is protected by a password. Unpack it first.")
    if any(entry.compress_type not in _METHODS for entry in entries):
        raise InputError(f"{path} uses a compression that cannot be read here. Unpack it first.")
    return sorted(InputFile(path, stamp, entry.file_size, entry.filename) for entry in entries)
