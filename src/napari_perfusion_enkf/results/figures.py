"""Pictures of a result: maps on the anatomy, the AIF and the motion."""

import io
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, ListedColormap
from matplotlib.figure import Figure
from skimage.util import montage

from ..core.orientation import View
from ..core.volumes import slice_of
from ..study.maps import display_range
from ..study.result import Result

_MOST_SLICES = 8
_COLUMNS = 4
_LONGEST_SIDE = 256  # pixels of one slice
_WIDTH, _BAR, _TITLE = 10.0, 0.95, 0.4  # inches
_TALLEST = 1.6  # height of a slice's cell over its width
_INK = "#e8e8e8"
_COLOURS = {"mean": "viridis", "std": "magma", "probability": "plasma", "quality": "cividis"}


class Montage:
    """A few slices of a result, cropped to the head and turned as radiologists expect."""

    def __init__(self, result: Result, most_slices: int = _MOST_SLICES) -> None:
        self._result = result
        self._view = View.of(result.series.affine)
        filled = result.filled_slices
        count = min(most_slices, len(filled))
        self.slices = [filled[int((i + 0.5) * len(filled) / count)] for i in range(count)]
        self._grid = math.ceil(count / _COLUMNS), min(count, _COLUMNS)
        self._crop = _crop(result.mask[self.slices].max(axis=0))
        _, height, width = result.series.spacing
        self._aspect = width / height if self._view.transposed else height / width
        self._anatomy = self._planes(result.prepared.anatomy)
        self._window = _window(self._anatomy[self._planes(result.mask)])

    def figure(self, maps: Mapping[str, np.ndarray]) -> Figure:
        """A block of slices for each (z, y, x) map, with its title and colour bar."""
        rows, columns = self._grid
        _, down, across = self._anatomy.shape
        shape = self._aspect * down / across
        side = (_WIDTH - _BAR) / max(columns, 2) / max(1, shape / _TALLEST)
        width, height = side * columns, side * shape * rows
        figure = Figure((width + _BAR, len(maps) * (height + _TITLE)), facecolor="black")
        # A fixed layout in inches, and one image per map, draw ten times faster than subplots.
        inches = np.tile(figure.get_size_inches(), 2)
        for place, (name, values) in enumerate(reversed(list(maps.items()))):
            info, planes = self._result.describe(name), self._planes(values)
            bottom = place * (height + _TITLE)
            axes = figure.add_axes(tuple([0, bottom, width, height] / inches))
            axes.set_axis_off()
            axes.set_title(f" {info.title}", color=_INK, loc="left")
            shown: dict[str, Any] = {"aspect": "auto", "interpolation": "nearest"}
            axes.imshow(self._tiled(self._anatomy), "gray", clim=self._window, **shown)
            limits = display_range(name, planes)
            image = axes.imshow(self._tiled(planes), _colours(info.kind), clim=limits, **shown)
            self._label(axes)
            box = [width + 0.1, bottom + 0.1 * height, 0.13, 0.8 * height] / inches
            bar = figure.colorbar(image, figure.add_axes(tuple(box), facecolor="0.3"))
            bar.set_label(info.unit, color=_INK)
            bar.ax.tick_params(colors=_INK)
        return figure

    def _planes(self, volume: np.ndarray) -> np.ndarray:
        return np.array([self._view(slice_of(volume, z)[self._crop]) for z in self.slices])

    def _tiled(self, planes: np.ndarray) -> np.ndarray:
        return montage(planes.astype(np.float32), fill=np.nan, grid_shape=self._grid)

    def _label(self, axes: Axes) -> None:
        top, _, left, right = self._view.sides if self._result.series.oriented else "????"
        rows, columns = self._grid
        backing = {"facecolor": "black", "edgecolor": "none", "alpha": 0.7, "pad": 1}
        for place, z in enumerate(self.slices):
            row, column = divmod(place, columns)
            for x, y, text, across, down in (
                (0.5, 0, top, "center", "top"),
                (0.03, 0.2, left, "left", "center"),
                (0.97, 0.2, right, "right", "center"),
                (0.03, 0.99, f"slice {z}", "left", "bottom"),
            ):
                style = {"ha": across, "va": down, "color": _INK, "size": 8, "bbox": backing}
                at = (column + x) / columns, 1 - (row + y) / rows
                axes.text(*at, text, style, transform=axes.transAxes)


def _crop(mask: np.ndarray) -> tuple[slice, ...]:
    """The mask's bounding box with room for the skull, thinned to a size that pages can hold."""
    spans = [(int(index.min()), int(index.max()) + 1) for index in np.nonzero(mask)]
    longest = max(stop - start for start, stop in spans)
    margin, step = longest // 10, max(1, longest // _LONGEST_SIDE)
    return tuple(slice(max(0, start - margin), stop + margin, step) for start, stop in spans)


def _window(brain: np.ndarray) -> tuple[float, float]:
    """Grey levels that show the brain in mid grey, so that colours stand out on it."""
    known = brain[np.isfinite(brain)]
    low, high = np.percentile(known, [1, 99]) if known.size else (0, 1)
    span = float(high - low) or 1.0
    return float(low) - 0.3 * span, float(high) + span


def _colours(kind: str) -> Colormap:
    colours = colormaps[_COLOURS[kind]](np.linspace(0, 1, 256))
    if kind == "probability":
        colours[:, 3] = np.sqrt(np.linspace(0, 1, 256))  # the anatomy shows through at 0
    return ListedColormap(colours)


def curves_figure(result: Result) -> Figure:
    """The AIF, and the motion if it was corrected."""
    motion = result.prepared.motion
    figure = Figure((_WIDTH, 2.6), layout="constrained")
    panels = figure.subplots(1, 1 if motion is None else 3, squeeze=False)[0]
    unit = {"CT": "HU", "MR": "1/s"}.get(result.series.modality or "", "concentration")
    panels[0].plot(result.aif.times, result.aif.values, ".-")
    panels[0].set(title="Arterial input", ylabel=unit)
    if motion is not None:
        parts = (("Shift", "mm", motion[:, :3]), ("Rotation", "degrees", motion[:, 3:]))
        for axes, (title, unit, values) in zip(panels[1:], parts, strict=True):
            for axis, style, curve in zip("zyx", ("-", "--", ":"), values.T, strict=True):
                axes.plot(result.series.times, curve, style, label=axis)
            reach = max(1.0, 1.1 * float(np.abs(values).max()))
            axes.set(title=title, ylabel=unit, ylim=(-reach, reach))
            axes.legend(frameon=False, ncols=3, fontsize="small")
    for axes in panels:
        axes.set_xlabel("s")
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def png(figure: Figure) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=100, pil_kwargs={"compress_level": 3})
    return file.getvalue()
