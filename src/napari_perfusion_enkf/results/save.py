"""Saving a result as a folder of maps, with its record and report."""

import os
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
from dask.delayed import delayed

from ..analysis.stroke import StrokeSummary, stroke_steps
from ..core.errors import InputError
from ..core.progress import Progress, Steps, finish
from ..core.series import Series
from ..io.atomic import file_digest, write_csv
from ..io.nifti_volume import write_volume
from ..parallel.tasks import local_workers
from ..parallel.threads import thread_count
from ..study.result import Result
from .folder import AIF_NAME, DICOM_SUFFIX, NIFTI_SUFFIX, REPORT_NAME, staged
from .provenance import run_record, study_digest
from .record import RECORD_NAME, Record, write_record

Writer = Callable[[Path], object]


def save_result(
    result: Result,
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    report: bool = True,
    dicom: bool = False,
) -> Path:
    """Write NIfTI maps, aif.csv and run.json into `folder`, and return it.

    Parameters
    ----------
    overwrite
        Replace a result that is there already. It stays intact until the new one is complete.
    report
        Add report.html.
    dicom
        Add DICOM Parametric Maps. They file with their study, so they keep its identifiers.
    """
    return finish(export_steps(result, folder, overwrite=overwrite, report=report, dicom=dicom))


def export_steps(
    result: Result,
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    report: bool = True,
    dicom: bool = False,
    read_options: Record | None = None,
) -> Steps[Path]:
    """`save_result` as a generator. `read_options` were given to `read_series`, for the record."""
    folder = Path(folder).expanduser()
    if dicom:
        check_dicom_source(result.series)
    with staged(folder, overwrite) as stage:
        stroke = None if result.normal_flow is None else (yield from stroke_steps(result))
        writers = dict(_writers(result, stroke, report, dicom))
        jobs = {name: partial(_write, writer, stage / name) for name, writer in writers.items()}
        threads = thread_count(result.settings.threads)
        digests = yield from _run(jobs | {"input": partial(study_digest, result.series)}, threads)
        record = run_record(result, stroke)
        record["input"] |= {"sha256": digests["input"], "options": read_options or {}}
        write_record(stage / RECORD_NAME, record | {"files": {n: digests[n] for n in writers}})
    return folder


def check_dicom_source(series: Series) -> None:
    if not series.dicom_files:
        raise InputError("Parametric Maps refer to a DICOM study, and this input is none.")


def _writers(
    result: Result, stroke: StrokeSummary | None, report: bool, dicom: bool
) -> Iterator[tuple[str, Writer]]:
    """Each file's name, and what writes it when given its path."""
    if report:
        from .report import write_report  # matplotlib is slow to import

        yield REPORT_NAME, partial(write_report, result, stroke=stroke)
    nifti = partial(write_volume, affine=result.series.affine)
    for name, values in result.maps.items():
        info = result.describe(name)
        text = f"{info.title} [{info.unit}]" if info.unit else info.title
        yield name + NIFTI_SUFFIX, partial(nifti, values=values, description=text)
    for name in ("anatomy", "mask", "vessels"):
        yield name + NIFTI_SUFFIX, partial(nifti, values=getattr(result.prepared, name))
    samples = np.c_[result.aif.times, result.aif.values].tolist()
    yield AIF_NAME, partial(write_csv, columns=("time_s", "aif"), rows=samples)
    if dicom:
        yield from ((name + DICOM_SUFFIX, partial(_dicom, result, name)) for name in result.maps)


def _dicom(result: Result, name: str, path: Path) -> None:
    from ..io.parametric_map import write_parametric_map  # highdicom is slow to import

    info = result.describe(name)
    write_parametric_map(path, result.maps[name], result.series, name=info.title, unit=info.unit)


def _write(writer: Writer, path: Path) -> str:
    writer(path)
    return file_digest(path)


def _run(jobs: dict[str, partial], threads: int) -> Steps[dict[str, str | None]]:
    tasks = ((name, delayed(job, name="save", traverse=False)()) for name, job in jobs.items())
    answers: dict[str, str | None] = {}
    with local_workers(threads) as workers, closing(workers.run(tasks)) as finished_tasks:
        for finished in finished_tasks:
            answers.update([finished] if finished else [])
            yield Progress("Saving", len(answers), len(jobs))
    return answers
