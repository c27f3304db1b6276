"""One study's way from its files to a result folder."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ..core.curve import Curve
from ..core.errors import InputError
from ..core.progress import Steps
from ..core.series import Series
from ..core.settings import Settings
from ..io.aif import read_given_aif
from ..io.atomic import text_digest
from ..io.damage import reading
from ..io.mask import read_mask
from ..io.read import read_series
from ..results.folder import (
    DICOM_SUFFIX,
    LABEL_NAME,
    NIFTI_SUFFIX,
    REPORT_NAME,
    check_destination,
    is_unchanged,
)
from ..results.identity import has_same_content, reading_mismatch, study_mismatch
from ..results.provenance import given_digest
from ..results.record import FORMAT_VERSION, Record, current, read_record, settings_to_json
from ..results.save import check_dicom_source, export_steps
from ..study.maps import map_names
from ..study.pipeline import analysis_steps, checked_quantities, checked_slices
from ..study.result import Result


@dataclass(frozen=True, kw_only=True)
class Job:
    """What to do with each study.

    `read_options` go to `read_series`. `earlier` is the run.json whose settings are repeated; for
    the same study it also supplies the AIF, mask and slices that were chosen then.
    """

    settings: Settings = field(default_factory=Settings)
    read_options: Record = field(default_factory=dict)
    aif: Path | None = None
    mask: Path | None = None
    slices: Sequence[int] | None = None
    quantities: Sequence[str] | None = None
    earlier: Path | None = None
    scheduler: Any = None
    report: bool = True
    dicom: bool = False
    label: str | None = None


@dataclass(frozen=True, eq=False)
class StudyFiles:
    """A series with all that a job supplies for it; None leaves the choice to the pipeline."""

    series: Series
    aif: Curve | np.ndarray | None
    mask: np.ndarray | None
    slices: Sequence[int] | None


def open_study(path: Path, job: Job) -> StudyFiles:
    series = read_series(path, **job.read_options)
    if job.dicom:
        check_dicom_source(series)
    notes = list(series.warnings)
    aif = read_given_aif(job.aif, series, notes) if job.aif else None
    mask = read_mask(job.mask, series, notes) if job.mask else None
    study = StudyFiles(replace(series, warnings=tuple(notes)), aif, mask, job.slices)
    return _as_before(study, job.earlier) if job.earlier else study


def job_steps(study: StudyFiles, job: Job, folder: Path, overwrite: bool) -> Steps[Result]:
    """Analyse the study and save the result."""
    check_destination(folder, overwrite, _file_names(job))
    result = yield from analysis_steps(
        study.series,
        job.settings,
        aif=study.aif,
        mask=study.mask,
        slices=study.slices,
        quantities=job.quantities,
        scheduler=job.scheduler,
    )
    yield from export_steps(
        result,
        folder,
        overwrite=overwrite,
        report=job.report,
        dicom=job.dicom,
        label=job.label,
        read_options=job.read_options,
    )
    return result


def _file_names(job: Job) -> list[str]:
    """What the job may write, so that a file in the way is named before the work, not after."""
    quantities = checked_quantities(job.quantities, job.settings)
    maps = map_names(quantities, job.settings, stroke="tmax" in quantities)
    suffixes = (NIFTI_SUFFIX, DICOM_SUFFIX) if job.dicom else (NIFTI_SUFFIX,)
    others = [REPORT_NAME] * job.report + [LABEL_NAME] * bool(job.label)
    return [name + suffix for name in maps for suffix in suffixes] + others


def difference(record: Record, study: StudyFiles, job: Job) -> str | None:
    """How a recorded run differs from what the job would do, or None if it does not."""
    if record["format_version"] < FORMAT_VERSION:
        return "an earlier definition of the stroke volumes"
    series, files = study.series, [*record["files"], *record["not_written"]]
    same_echo = record["input"]["options"].get("echo", 1) == job.read_options.get("echo", 1)
    has_dicom = any(name.endswith(DICOM_SUFFIX) for name in files)
    checks = {
        "another input": same_echo and not study_mismatch(series, record),
        "other settings": record.get("settings") == settings_to_json(job.settings),
        "another AIF or mask": record.get("given_sha256") == given_digest(study.aif, study.mask),
        "other slices": record.get("slices") == list(checked_slices(study.slices, series)),
        "other quantities": record.get("quantities")
        == list(checked_quantities(job.quantities, job.settings)),
        "another label": record["files"].get(LABEL_NAME) == (job.label and text_digest(job.label)),
        "fewer outputs": (REPORT_NAME in files) >= job.report and has_dicom >= job.dicom,
        "another version": record.get("package_version") == version("napari-perfusion-enkf"),
    }
    return next((cause for cause, agrees in checks.items() if not agrees), None)


def _as_before(study: StudyFiles, earlier: Path) -> StudyFiles:
    """An AIF, a mask and slices belong to one study, so no other study inherits them."""
    record, series = read_record(earlier), study.series
    with reading(earlier):
        aif = record["aif"]
        wants_aif = study.aif is None and aif["source"] in ("given", "voxels")
        wants_mask = study.mask is None and record["mask"]["source"] == "given"
        if not has_same_content(series, record):
            if not (wants_aif or wants_mask):
                return study
            warning = "The settings come from another study; its AIF and mask were not taken over."
            return replace(study, series=replace(series, warnings=(*series.warnings, warning)))
        if cause := reading_mismatch(series, record):
            warning = (
                f"The earlier run read this study with {cause}. To repeat it, give --interval, "
                "--times, --modality or --echo-time as it had them."
            )
            study = replace(study, series=replace(series, warnings=(*series.warnings, warning)))
        if wants_aif:
            study = replace(study, aif=_recorded_aif(aif, series))
        if wants_mask:
            study = replace(study, mask=_recorded_mask(earlier, record, series))
        return replace(study, slices=study.slices or record["slices"])


def _recorded_mask(earlier: Path, record: Record, series: Series) -> np.ndarray:
    path = current(earlier.with_name(f"mask{NIFTI_SUFFIX}"))
    if not is_unchanged(path, record["files"][path.name]):
        raise InputError(f"{path} is not the mask of the earlier run. Give a mask with --mask.")
    return read_mask(path, series)


def _recorded_aif(aif: Record, series: Series) -> Curve | np.ndarray:
    if aif["source"] == "given":
        return Curve(aif["times"], aif["values"])
    voxels = np.zeros(series.data.shape[1:], bool)
    voxels[tuple(np.transpose(aif["voxels"]))] = True
    return voxels
