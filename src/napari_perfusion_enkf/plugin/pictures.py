"""What each part of a study looks like as a layer.

Values use perceptually uniform colour maps. Probabilities and marks use the Okabe-Ito colours,
which colour-blind readers can tell apart.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from itertools import cycle
from typing import Any, Literal

import numpy as np
from napari.utils.colormaps import Colormap, DirectLabelColormap

from ..study.maps import describe, display_range
from .layer_data import LayerData
from .study import TAG, Study, Tag

ORANGE, SKY, GREEN, YELLOW = "#e69f00", "#56b4e9", "#009e73", "#f0e442"
BLUE, VERMILION, PINK = "#0072b2", "#d55e00", "#cc79a7"
MARK_COLOURS = (ORANGE, PINK, SKY, GREEN, YELLOW, VERMILION, BLUE)
BRAIN_WINDOW_HU = (0.0, 100.0)

# Roles that more than one module knows. A map's role is its name.
SERIES, BASELINE, FLOW = "series", "baseline", "cbf_mean"
REGIONS, INSPECTED, LESIONS = "regions", "inspected", "lesions"
LIVE = "live_"  # begins the roles of layers that are worked out on request
_USUAL = ("cbf_", "p_cbf_", "true_", "mask", "aif_voxels")  # the others wait until they are chosen


@dataclass(frozen=True)
class Picture:
    """A layer to be. `values` are in the file's order: ([t,] z, y, x), or (n, 3) for points.

    RGBA values are (4, z, y, x). Values that cover one slice only say which with `z`.
    """

    role: str
    name: str
    values: Any
    kind: Literal["image", "labels", "points"] = "image"
    style: dict[str, Any] = field(default_factory=dict)
    z: int = 0

    def layer_data(self, study: Study, visible: bool = True) -> LayerData:
        grid = study.grid
        if self.kind == "points":
            data, ndim = grid.shown_indices(self.values), 3
        elif self.style.get("rgb"):
            data, ndim = np.moveaxis(grid.shown(self.values), 0, -1), 3
        else:
            data, ndim = grid.shown(self.values), self.values.ndim
        options = {
            "name": self.name,
            "visible": visible,
            "metadata": {TAG: Tag(study, self.role)},
            "translate": (0, self.z * grid.spacing[0], 0, 0)[-ndim:],
            **({"rgb": False} if self.kind == "image" else {}),
        }
        return data, options | grid.geometry(ndim) | self.style, self.kind


def with_unit(title: str, unit: str) -> str:
    return f"{title} ({unit})" if unit else title


def catalogue(study: Study, result: Any) -> dict[str, Picture]:
    """By role, all there is to lay on the series, given a `Result`, a `SavedResult` or None."""
    pictures = _truth_pictures(study, result.maps if result else {})
    if result is not None:
        prepared = getattr(result, "prepared", result)
        pictures[:0] = _map_pictures(result.maps, result.relative) + _preparation_pictures(
            study, prepared
        )
    return {picture.role: picture for picture in pictures}


def opening_pictures(study: Study, everything: bool = False) -> list[Picture]:
    """The anatomy, then the usual pictures. napari needs a good part of a second for each."""
    pictures = catalogue(study, study.result or study.saved)
    anatomy = pictures.pop(BASELINE) if study.series is None else series_picture(study)
    return [
        anatomy,
        *(one for role, one in pictures.items() if everything or role.startswith(_USUAL)),
    ]


def series_picture(study: Study) -> Picture:
    assert study.series is not None
    return Picture(SERIES, study.name, study.series.data, style=_grey(study))


def map_picture(name: str, values: Any, relative: bool, colour: str = ORANGE) -> Picture:
    """One of a result's maps. A probability fades from `colour` to nothing."""
    info = describe(name, relative)
    if info.kind == "probability":
        colours = {"p_core": VERMILION, "p_hypoperfusion": SKY}
        colormap: Any = _fading(colours.get(name, colour))
    elif info.kind == "mean":
        colormap = "plasma" if info.unit == "s" else "viridis"
    else:
        colormap = "magma"
    low, high = display_range(name, values)
    # The paper's model gives every voxel much the same std, which would show as a white sheet.
    style = {"colormap": colormap, "contrast_limits": (low, high * (1.3 if "std" in name else 1))}
    return Picture(name, with_unit(info.title, info.unit), values, style=style)


def _map_pictures(maps: Mapping[str, Any], relative: bool) -> list[Picture]:
    ranges = [name for name in maps if name.startswith("p_cbf")]
    colour_of = dict(zip(ranges, cycle(MARK_COLOURS)))
    return [
        map_picture(name, values, relative, colour_of.get(name, ORANGE))
        for name, values in maps.items()
    ]


def _preparation_pictures(study: Study, prepared: Any) -> list[Picture]:
    """From a `Prepared` or a `SavedResult`. What can be painted on is a copy."""
    pictures = [
        Picture(BASELINE, "Baseline image", prepared.anatomy, style=_grey(study)),
        labels_picture("mask", "Mask", prepared.mask, GREEN),
        labels_picture("vessels", "Large vessels", prepared.vessels, YELLOW, opacity=0.8),
        points_picture("vein_voxels", "Vein voxels", prepared.vein_voxels, SKY, study),
        points_picture("aif_voxels", "AIF voxels", prepared.aif_voxels, VERMILION, study),
    ]
    return [picture for picture in pictures if len(picture.values)]


def _truth_pictures(study: Study, maps: Mapping[str, Any]) -> list[Picture]:
    """A phantom's true maps, on the colour scales of their estimates among `maps`."""
    if study.phantom is None:
        return []
    pictures = []
    for quantity, values in study.phantom.truth.items():
        values = np.where(study.phantom.tissue, values, np.nan)
        estimate = f"{quantity}_mean"
        like = map_picture(estimate, maps.get(estimate, values), relative=False)
        name = "True " + like.name.replace(" mean", "")
        pictures.append(Picture(f"true_{quantity}", name, values, style=like.style))
    return pictures


def labels_picture(
    role: str, name: str, values: np.ndarray, *colours: str, opacity: float = 0.4
) -> Picture:
    """Labels 1, 2, ... get `colours`, and any further label the first of them."""
    by_label: dict[Any, str] = dict(enumerate(("transparent", *colours)))
    colormap = DirectLabelColormap(color_dict=by_label | {None: colours[0]})
    style = {"colormap": colormap, "opacity": opacity}
    return Picture(role, name, np.array(values, np.uint8), "labels", style)


def points_picture(role: str, name: str, voxels: Any, colour: str, study: Study) -> Picture:
    """Rings that leave their voxels visible."""
    style = {
        "face_color": "transparent",
        "border_color": colour,
        "border_width": 0.2,
        "size": max(3, max(study.grid.shape[1:]) / 45),
    }
    return Picture(role, name, np.asarray(voxels), "points", style)


def _grey(study: Study) -> dict[str, Any]:
    image = study.typical_image
    known = image[np.isfinite(image)]
    low, high = np.percentile(known, [0.5, 99.5]) if known.size else (0.0, 1.0)
    limits = (float(low), float(high if high > low else low + 1))
    # A CT image with no brain in the brain's window is not in Hounsfield units.
    if study.modality == "CT" and np.count_nonzero((known > 15) & (known < 70)) > 0.02 * known.size:
        limits = BRAIN_WINDOW_HU
    # napari's cache is a global dask callback, which a run in another thread would pick up.
    return {"colormap": "gray", "contrast_limits": limits, "cache": False}


@cache
def _fading(colour: str) -> Colormap:
    return Colormap([colour + "00", colour + "ff"], name=f"fading {colour}")
