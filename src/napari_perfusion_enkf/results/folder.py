"""The result folder: what it holds, how it is put in place, and how it is opened again."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core.curve import Curve
from ..core.errors import InputError
from ..core.progress import finish
from ..core.settings import Settings
from ..core.volumes import blank_volumes
from ..io.atomic import PARTIAL_PREFIX, file_digest, writing
from ..io.damage import reading
from ..io.nifti_volume import open_volume, read_volume
from ..study.maps import is_map_name
from .record import (
    FORMAT,
    RECORD_NAME,
    Record,
    read_record,
    record_path,
    settings_from_json,
)

AIF_NAME = "aif.csv"
FLOW_NAME = "cbf_mean.nii.gz"  # the first to be put in place, so it marks the remains of a run
REPORT_NAME = "report.html"
PICTURE_NAME = "demo.png"
NIFTI_SUFFIX = ".nii.gz"
DICOM_SUFFIX = ".dcm"

_FIXED_NAMES = {RECORD_NAME, AIF_NAME, REPORT_NAME, PICTURE_NAME} | {
    name + NIFTI_SUFFIX for name in ("mask", "vessels", "anatomy")
}


@dataclass(frozen=True, eq=False, repr=False)
class SavedResult:
    """A result folder's content. It has the maps but no posterior, which needs the study.

    Attributes
    ----------
    maps
        Name -> (z, y, x) float32, NaN outside the mask.
    affine, oriented
        (4, 4) from voxel (x, y, z) to RAS millimetres, and whether the study stated its sides.
    mask, vessels, anatomy
        (z, y, x): two boolean masks and the image before contrast.
    aif_voxels, vein_voxels
        (n, 3) indices (z, y, x).
    record
        All of run.json.
    """

    maps: dict[str, np.ndarray]
    affine: np.ndarray
    oriented: bool
    mask: np.ndarray
    vessels: np.ndarray
    anatomy: np.ndarray
    aif: Curve
    aif_voxels: np.ndarray
    vein_voxels: np.ndarray
    settings: Settings
    relative: bool
    warnings: tuple[str, ...]
    record: Record


def is_result(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is a result folder or its run.json; cheap, and never raises."""
    try:
        path = record_path(path)
        with path.open("rb") as file:
            return path.suffix == ".json" and FORMAT.encode() in file.read(4096)
    except (OSError, ValueError):
        return False


def load_result(path: str | os.PathLike[str]) -> SavedResult:
    """Open a result folder, or its run.json. Files changed since the run add a warning."""
    path = record_path(path)
    record, folder = read_record(path), path.parent
    with reading(path):
        shape = tuple(record["input"]["shape"][1:])
        open_volume(folder / f"mask{NIFTI_SUFFIX}", shape)  # before a damaged shape is allocated
        names = [
            name
            for name in record["maps"]
            if is_map_name(name) and (folder / f"{name}{NIFTI_SUFFIX}").exists()
        ]
        volumes = finish(blank_volumes([*names, "anatomy"], shape))
        volumes |= {name: np.empty(shape, bool) for name in ("mask", "vessels")}
        for name, volume in volumes.items():
            read_volume(folder / f"{name}{NIFTI_SUFFIX}", volume)
        changes = [
            f"{name} was changed or removed after the run."
            for name in changed_files(folder, record)
            if name.endswith(NIFTI_SUFFIX)
        ]
        aif = record["aif"]
        return SavedResult(
            maps={name: volumes[name] for name in names},
            affine=np.array(record["input"]["affine"], float).reshape(4, 4),
            oriented=bool(record["input"]["oriented"]),
            mask=volumes["mask"],
            vessels=volumes["vessels"],
            anatomy=volumes["anatomy"],
            aif=Curve(aif["times"], aif["values"]),
            aif_voxels=np.array(aif["voxels"], int).reshape(-1, 3),
            vein_voxels=np.array(aif["vein_voxels"], int).reshape(-1, 3),
            settings=settings_from_json(record["settings"], path),
            relative=bool(record["relative"]),
            warnings=(*record["warnings"], *changes),
            record=record,
        )


def changed_files(folder: Path, record: Record) -> list[str]:
    """The recorded files that are missing, or no longer as they were written."""
    return [
        name
        for name, digest in _recorded_files(record).items()
        if not (folder / name).is_file() or file_digest(folder / name) != digest
    ]


def result_files(folder: Path) -> list[str]:
    """The files in `folder` that have a name which results use."""
    if not folder.is_dir():
        return []
    return sorted(path.name for path in folder.iterdir() if _is_result_name(path.name))


def check_destination(folder: str | os.PathLike[str], overwrite: bool) -> None:
    """Refuse a folder that cannot be written, or in which a file could be lost unasked."""
    folder = Path(folder).expanduser()
    with writing(folder):
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not nearest.is_dir():
            raise InputError(f"{nearest} is a file, but results need a folder.")
        tempfile.TemporaryFile(dir=nearest).close()
        present = result_files(folder)
    if present and not overwrite:
        held = "a result" if RECORD_NAME in present else ", ".join(present[:3])
        raise InputError(
            f"{folder} already holds {held}, which would be replaced. "
            "Choose another folder, or allow that (--overwrite)."
        )


@contextmanager
def staged(folder: Path, overwrite: bool) -> Iterator[Path]:
    """A hidden folder to write a result into, whose files move to `folder` if all goes well."""
    check_destination(folder, overwrite)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for abandoned in folder.glob(f"{PARTIAL_PREFIX}result-*"):
            shutil.rmtree(abandoned, ignore_errors=True)
        stage = Path(tempfile.mkdtemp(prefix=f"{PARTIAL_PREFIX}result-", dir=folder))
        try:
            yield stage
            check_destination(folder, overwrite)
            _publish(stage, folder)
        finally:
            # Renamed first, so that writers still running after a cancel can add nothing to it.
            with suppress(OSError):
                stage = stage.rename(f"{stage}-discarded")
            shutil.rmtree(stage, ignore_errors=True)


def _publish(stage: Path, folder: Path) -> None:
    """The old record goes first and the new one comes last, so no mixture passes for a result."""
    new = {path.name for path in stage.iterdir()} - {FLOW_NAME, RECORD_NAME}
    old = {PICTURE_NAME}
    with suppress(InputError):
        old |= set(_recorded_files(read_record(folder / RECORD_NAME)))
    for name in (RECORD_NAME, *(old - {FLOW_NAME})):
        (folder / name).unlink(missing_ok=True)
    for name in (FLOW_NAME, *new, RECORD_NAME):
        (stage / name).replace(folder / name)


def _recorded_files(record: Record) -> dict[str, str]:
    files = record.get("files")
    named = files.items() if isinstance(files, dict) else ()
    return {name: digest for name, digest in named if _is_result_name(name)}


def _is_result_name(name: str) -> bool:
    return name in _FIXED_NAMES or any(
        name.endswith(suffix) and is_map_name(name.removesuffix(suffix))
        for suffix in (NIFTI_SUFFIX, DICOM_SUFFIX)
    )
