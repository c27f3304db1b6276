"""One self-contained HTML page about a result."""

import base64
import os
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

import jinja2
import numpy as np
from matplotlib.figure import Figure

from ..analysis.stroke import StrokeSummary, stroke_summary
from ..core.settings_text import setting_text
from ..io.atomic import write_text
from ..study.maps import STROKE_MAPS
from ..study.result import Result
from .figures import Montage, curves_figure, png

_AIF_SOURCES = {
    "given": "given as a curve",
    "voxels": "from voxels that were picked",
    "study": "the study's own",
    "automatic": "found automatically",
}


def write_report(
    result: Result, path: str | os.PathLike[str], *, stroke: StrokeSummary | None = None
) -> Path:
    """Write the maps, volumes, AIF, warnings and settings to `path`, replacing any file there.

    `stroke` is a summary to show in place of the result's own, such as one with other thresholds.
    """
    if stroke is None and result.normal_flow is not None:
        stroke = stroke_summary(result)
    maps = result.maps | (stroke.maps if stroke else {})
    montage = Montage(result)

    def pictures(names: list[str]) -> list[tuple[str, str]]:
        return [
            (result.describe(name).title, _address(montage.figure({name: maps[name]})))
            for name in names
        ]

    flow = [name for name in maps if result.describe(name).quantity == "cbf"]
    others = [f"{quantity}_mean" for quantity in result.quantities if quantity != "cbf"]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    page = environment.get_template("report.html").render(
        version=version("napari-perfusion-enkf"),
        warnings=result.warnings,
        relative=result.relative,
        stroke=stroke,
        stroke_pictures=pictures(list(STROKE_MAPS)) if stroke else [],
        flow_pictures=pictures(flow),
        other_pictures=pictures(others),
        misfit_pictures=pictures(["misfit"]),
        curves=_address(curves_figure(result)),
        study=_study_rows(result),
        settings=[(name, setting_text(value)) for name, value in asdict(result.settings).items()],
    )
    path = Path(path).expanduser()
    write_text(path, page)
    return path


def _address(figure: Figure) -> str:
    return f"data:image/png;base64,{base64.b64encode(png(figure)).decode()}"


def _study_rows(result: Result) -> list[tuple[str, str]]:
    series, prepared = result.series, result.prepared
    frames, *shape = series.data.shape
    mask_ml = np.count_nonzero(result.mask) * result.voxel_ml
    baseline = prepared.baseline_frames
    return [
        ("Modality", str(series.modality)),
        ("Voxels (x, y, z)", " \u00d7 ".join(map(str, shape[::-1]))),
        ("Voxel size, mm", " \u00d7 ".join(f"{size:.3g}" for size in series.spacing[::-1])),
        ("Frames", f"{frames} in {series.times[-1] - series.times[0]:.4g} s"),
        ("Slices analysed", f"{len(result.slices)} of {shape[0]}"),
        ("Mask", f"{mask_ml:.1f} ml, {result.mask_source}"),
        ("Baseline", f"mean of {baseline} frames" if baseline else "not estimated"),
        ("Arterial input", _AIF_SOURCES[result.aif_source]),
        ("Venous scaling", f"{prepared.venous_scale:.3g}"),
        ("Motion", "not corrected" if prepared.motion is None else "corrected"),
    ]
