"""One study's way from its files to a result folder."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ..core.curve import Curve
from ..core.progress import Steps
from ..core.series import Series
from ..core.settings import Settings
from ..io.aif_table import read_aif
from ..io.damage import reading
from ..io.mask import read_mask
from ..io.read import read_series
from ..results.folder import DICOM_SUFFIX, REPORT_NAME, check_destination
from ..results.provenance import given_digest, series_record, study_digest
from ..results.record import Record, plain, read_record, settings_to_json
from ..results.save import check_dicom_source, export_steps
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
    study = StudyFiles(
        series,
        read_aif(job.aif, series.times) if job.aif else None,
        read_mask(job.mask, series) if job.mask else None,
        job.slices,
    )
    return _as_before(study, job.earlier) if job.earlier else study


def job_steps(study: StudyFiles, job: Job, folder: Path, overwrite: bool) -> Steps[Result]:
    """Analyse the study and save the result."""
    check_destination(folder, overwrite)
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
        read_options=job.read_options,
    )
    return result


def difference(record: Record, study: StudyFiles, job: Job) -> str | None:
    """How a recorded run differs from what the job would do, or None if it does not."""
    series, recorded_input = study.series, record.get("input", {})
    expected_input = plain(series_record(series)) | {
        "sha256": study_digest(series),
        "options": job.read_options,
    }
    files = record.get("files", {})
    has_dicom = any(name.endswith(DICOM_SUFFIX) for name in files)
    checks = {
        "another input": recorded_input == expected_input,
        "other settings": record.get("settings") == settings_to_json(job.settings),
        "another AIF or mask": record.get("given_sha256") == given_digest(study.aif, study.mask),
        "other slices": record.get("slices") == list(checked_slices(study.slices, series)),
        "other quantities": record.get("quantities")
        == list(checked_quantities(job.quantities, job.settings)),
        "fewer outputs": (REPORT_NAME in files) >= job.report and has_dicom >= job.dicom,
        "another version": record.get("package_version") == version("napari-perfusion-enkf"),
    }
    return next((cause for cause, agrees in checks.items() if not agrees), None)


def _as_before(study: StudyFiles, earlier: Path) -> StudyFiles:
    """An AIF, a mask and slices belong to one study, so no other study inherits them."""
    record, series = read_record(earlier), study.series
    with reading(earlier):
        aif, recorded_input = record["aif"], record["input"]
        wants_aif = study.aif is None and aif["source"] in ("given", "voxels")
        wants_mask = study.mask is None and record["mask"]["source"] == "given"
        if recorded_input["sha256"] != study_digest(series):
            if not (wants_aif or wants_mask):
                return study
            warning = "The settings come from another study; its AIF and mask were not taken over."
            return replace(study, series=replace(series, warnings=(*series.warnings, warning)))
        if any(recorded_input[key] != value for key, value in plain(series_record(series)).items()):
            warning = (
                "The earlier run read this study with other times or another modality. To repeat "
                "it, give --interval, --modality or --echo-time as it had them."
            )
            study = replace(study, series=replace(series, warnings=(*series.warnings, warning)))
        if wants_aif:
            study = replace(study, aif=_recorded_aif(aif, series))
        if wants_mask:
            study = replace(study, mask=read_mask(earlier.with_name("mask.nii.gz"), series))
        return replace(study, slices=study.slices or record["slices"])


def _recorded_aif(aif: Record, series: Series) -> Curve | np.ndarray:
    if aif["source"] == "given":
        return Curve(aif["times"], aif["values"])
    voxels = np.zeros(series.data.shape[1:], bool)
    voxels[tuple(np.transpose(aif["voxels"]))] = True
    return voxels
