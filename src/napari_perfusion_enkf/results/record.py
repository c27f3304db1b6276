"""run.json: the versioned record of a run, which also marks its folder as complete."""

import json
import math
import os
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.settings import Settings
from ..io.atomic import write_text
from ..io.damage import reading

RECORD_NAME = "run.json"
FORMAT = "napari-perfusion-enkf result"
FORMAT_VERSION = 1

_MAX_BYTES = 50_000_000

Record = dict[str, Any]


def record_path(path: str | os.PathLike[str]) -> Path:
    """Accepts a result folder as well as its record."""
    path = Path(path).expanduser()
    return path / RECORD_NAME if path.is_dir() else path


def plain(value: Any) -> Any:
    """`value` as strict JSON holds it: lists for arrays, and null for NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_record(path: Path, content: Record) -> None:
    record = plain({"format": FORMAT, "format_version": FORMAT_VERSION} | content)
    write_text(path, _as_json(record, "") + "\n")


def _as_json(value: Any, indent: str) -> str:
    """A line per key; a list stays on its line, or curves would bury the rest."""
    if not isinstance(value, dict) or not value:
        return json.dumps(value, allow_nan=False)
    inner = indent + "  "
    lines = (f"{inner}{json.dumps(key)}: {_as_json(item, inner)}" for key, item in value.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def read_json(path: Path) -> Record:
    with reading(path):
        if path.stat().st_size > _MAX_BYTES:
            raise InputError(f"{path} is over the limit of {_MAX_BYTES / 1e6:g} MB for a record.")
        content = json.loads(path.read_bytes())
    if not isinstance(content, dict):
        raise InputError(f"{path} does not hold a JSON object.")
    return content


def read_record(path: Path) -> Record:
    record = read_json(path)
    version = record.get("format_version")
    if record.get("format") != FORMAT or not isinstance(version, int):
        raise InputError(f"{path} is not the record of a perfusion-enkf run.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, but this version reads up to {FORMAT_VERSION}. "
            "Upgrade napari-perfusion-enkf."
        )
    return record


def settings_to_json(settings: Settings) -> Record:
    """All but the thread count, which belongs to the computer and changes no result."""
    return plain({name: value for name, value in asdict(settings).items() if name != "threads"})


def settings_from_json(values: Record, path: Path) -> Settings:
    """Settings that are left out keep their defaults."""
    unknown = sorted(set(values) - {field.name for field in fields(Settings)})
    if unknown:
        raise InputError(f"{path} holds a setting that this version lacks: {unknown[0]!r}.")
    try:
        if "flow_ranges" in values:
            ranges = tuple(
                (-math.inf if low is None else low, math.inf if high is None else high)
                for low, high in values["flow_ranges"]
            )
            values = values | {"flow_ranges": ranges}
        return Settings(**values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{path} holds a setting that cannot be used: {error}") from None
