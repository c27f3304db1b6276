"""Many studies in one run: a subfolder each, a summary table, and resuming."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ..core.errors import InputError
from ..core.progress import Progress, Steps
from ..io.atomic import write_csv, writing
from ..io.damage import reading
from ..results.folder import FLOW_NAME, changed_files, result_files
from ..results.record import RECORD_NAME, Record, read_json, read_record
from .job import Job, StudyFiles, difference, job_steps, open_study

SUMMARY_NAME = "summary.csv"

_VOLUMES = ("core_ml", "hypoperfusion_ml", "mismatch_ml", "mismatch_ratio")
_COLUMNS = (
    "study",
    "status",
    "mask_ml",
    "median_cbf",
    "cbf_unit",
    *(name + part for name in _VOLUMES for part in ("", "_low", "_high")),
    "messages",
)
_FILE_SUFFIX = re.compile(r"\.(nii(\.gz)?|dcm|ima)$", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class StudyStarted(Progress):
    """The study that is saved under the name `stage` comes next."""


@dataclass(frozen=True, kw_only=True)
class StudyDone(Progress):
    """The study called `stage` has its `record`, made now or `kept` from before, or an `error`."""

    record: Record | None = None
    kept: bool = False
    error: str | None = None


def cohort_steps(
    inputs: Sequence[Path], job: Job, folder: Path, overwrite: bool
) -> Steps[list[StudyDone]]:
    """Run the job on each input. The summary is brought up to date after every study."""
    studies = subfolder_names(inputs)
    summary = folder / SUMMARY_NAME
    rows = {name: _row(name, "pending") for name in studies}
    with writing(folder):
        if not overwrite and summary.exists() and not _is_summary(summary):
            raise InputError(f"{summary} is not from an earlier run. Move it, or use --overwrite.")
        folder.mkdir(parents=True, exist_ok=True)
    write_csv(summary, _COLUMNS, rows.values())
    outcomes: list[StudyDone] = []
    for name, path in studies.items():
        yield StudyStarted(name, len(outcomes), len(studies))
        place = name, len(outcomes) + 1, len(studies)
        try:
            kept = yield from _study_steps(path, job, folder / name, overwrite)
            record = read_record(folder / name / RECORD_NAME)
            outcomes.append(StudyDone(*place, record=record, kept=kept))
            rows[name] = _row(name, "done", record, " ".join(record["warnings"]))
        except Exception as error:  # whatever is wrong with one study, the others deserve their run
            message = str(error) if isinstance(error, InputError) else repr(error)
            outcomes.append(StudyDone(*place, error=message))
            known = (path, folder / name, job.aif, job.mask, job.earlier)
            rows[name] = _row(name, "failed", message=_without_paths(message, known))
        write_csv(summary, _COLUMNS, rows.values())
        yield outcomes[-1]
    return outcomes


def subfolder_names(inputs: Sequence[Path]) -> dict[str, Path]:
    """Each input's own name; where those clash, with the folders that tell them apart."""
    paths = list({os.path.realpath(path): path for path in inputs}.values())
    parts = [_name_parts(path) for path in paths]
    names = [part[-1] for part in parts]
    for depth in range(2, max(map(len, parts)) + 1):
        rivals: dict[str, set[tuple[str, ...]]] = {}
        for name, part in zip(names, parts, strict=True):
            rivals.setdefault(name.casefold(), set()).add(part[:-1])
        names = [
            "_".join(part[-depth:]) if len(rivals[name.casefold()]) > 1 else name
            for name, part in zip(names, parts, strict=True)
        ]
    taken, studies = Counter([SUMMARY_NAME]), {}
    for name, path in zip(names, paths, strict=True):
        while taken[name.casefold()]:
            taken[name.casefold()] += 1
            name = f"{name}_{taken[name.casefold()]}"
        taken[name.casefold()] += 1
        studies[name] = path
    return studies


def _name_parts(path: Path) -> tuple[str, ...]:
    """The folders above an input, then its name. A link goes by its own, not by its target's."""
    path = Path(os.path.normpath(path.absolute()))
    return *path.parent.parts[1:], _FILE_SUFFIX.sub("", path.name).strip(".") or "study"


def _study_steps(path: Path, job: Job, folder: Path, overwrite: bool) -> Steps[bool]:
    """Returns whether a finished result could be kept."""
    yield Progress("Reading")
    study = open_study(path, job)
    if not overwrite and _is_finished(folder, study, job):
        return True
    # With a flow map there, these are the remains of a run, and nobody's other work.
    is_remains = bool({RECORD_NAME, FLOW_NAME} & set(result_files(folder)))
    yield from job_steps(study, job, folder, overwrite or is_remains)
    return False


def _is_finished(folder: Path, study: StudyFiles, job: Job) -> bool:
    """Raises if the folder holds another run's result, which is neither to be trusted nor lost."""
    try:
        read_json(folder / RECORD_NAME)
    except InputError:
        return False  # absent or cut short
    record = read_record(folder / RECORD_NAME)
    with reading(folder):
        cause = difference(record, study, job)
        if cause:
            raise InputError(
                f"{folder} holds a result made with {cause}. "
                "Choose another folder, or allow replacing it (--overwrite)."
            )
        return not changed_files(folder, record)


def _is_summary(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(64).startswith(b"study,status,")


def _row(name: str, status: str, record: Record | None = None, message: str = "") -> list[object]:
    cells: dict[str, object] = {"study": name, "status": status, "messages": message}
    if record:
        numbers = {"mask_ml": record["mask"]["ml"], "median_cbf": record["median_cbf"]}
        for volume in _VOLUMES if record["stroke"] else ():
            interval = record["stroke"][volume]
            numbers[volume] = interval["value"]
            numbers |= {f"{volume}_{end}": interval[end] for end in ("low", "high")}
        cells |= {key: round(value, 2) for key, value in numbers.items() if value is not None}
        cells["cbf_unit"] = record["maps"]["cbf_mean"]["unit"]
    return [cells.get(column) for column in _COLUMNS]


def _without_paths(message: str, paths: Sequence[Path | None]) -> str:
    """The message's first line, without the names of files, which may name a patient."""
    names: set[str] = set()
    for path in filter(None, paths):
        names |= {str(path.absolute()), str(path) if len(path.parts) > 1 else ""}
        with suppress(OSError):
            for file in path.rglob("*") if path.is_dir() else path.parent.iterdir():
                if file.name in message:
                    # A folder's bare name is never quoted, and may be an ordinary word.
                    bare = file.name if file.is_file() and not file.name.isdecimal() else ""
                    names |= {str(file.absolute()), bare}
    for name in sorted(names - {""}, key=len, reverse=True):
        message = re.sub(rf"(?<!\w){re.escape(name)}(?!\w)", "[path]", message)
    return message.partition("\n")[0]
