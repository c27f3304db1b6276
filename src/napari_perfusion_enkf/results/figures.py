"""Pictures of a result: maps on the anatomy, the AIF and the motion."""

import io
import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, Normalize, to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from nibabel.affines import voxel_sizes

from ..core.orientation import View
from ..core.volumes import slice_of
from ..study.maps import STROKE_COLOURS, MapInfo, display_range
from ..study.result import Result
from .folder import SavedResult
from .record import Record
from .reported import Reported

WIDTH = 10.0  # inches, of a figure that fills the page

_MOST_SLICES = 8
_COLUMNS = 4
_LONGEST_SIDE = 256  # pixels of one slice
_BAR, _TITLE = 0.95, 0.32  # inches
_TALLEST = 1.6  # height of a slice's cell over its width
_INK = "#e8e8e8"
_COLOURS = {"mean": "viridis", "std": "magma", "probability": "plasma", "quality": "cividis"}


class Montage:
    """A few slices of a result, cropped to the head and turned as radiologists expect.

    Each stands for a run of slices: the middle one, or the one with the most `interest` (z,).
    """

    def __init__(
        self,
        result: Result | SavedResult | Reported,
        most_slices: int = _MOST_SLICES,
        columns: int = _COLUMNS,
        interest: np.ndarray | None = None,
    ) -> None:
        self._study = study = Reported.of(result)
        self._view = View.of(study.affine)
        filled = study.filled_slices
        runs = np.array_split(filled, min(most_slices, len(filled)))
        self.slices = [_chosen(run, interest) for run in runs]
        self._grid = math.ceil(len(runs) / columns), min(len(runs), columns)
        self._columns = columns
        self._crop = _crop(study.mask[self.slices].max(axis=0))
        width, height, _ = voxel_sizes(study.affine)
        anatomy = self._planes(study.anatomy)
        aspect = width / height if self._view.transposed else height / width
        self._shape = aspect * anatomy.shape[1] / anatomy.shape[2]
        low, high = _window(anatomy[self._planes(study.mask)])
        self._grey = np.nan_to_num(self._tiled((anatomy - low) / (high - low))).clip(0, 1)

    def figure(
        self, maps: Mapping[str, np.ndarray], limits: tuple[float, float] | None = None
    ) -> Figure:
        """A block of slices for each (z, y, x) map, with its title and colour bar."""
        width, height = self._size(WIDTH - _BAR)
        figure = Figure((width + _BAR, len(maps) * (height + _TITLE)), facecolor="black")
        # A fixed layout in inches, and one image per map, draw ten times faster than subplots.
        inches = np.tile(figure.get_size_inches(), 2)
        for place, (name, values) in enumerate(reversed(list(maps.items()))):
            info, planes = self._study.describe(name), self._planes(values)
            bottom = place * (height + _TITLE)
            axes = figure.add_axes(tuple([0, bottom, width, height] / inches))
            axes.set_title(f" {info.title}", color=_INK, loc="left", y=1)
            scale = ScalarMappable(
                Normalize(*limits or display_range(name, planes)), _colours(info)
            )
            self._draw(axes, [scale.to_rgba(self._tiled(planes))])
            box = [width + 0.1, bottom + 0.1 * height, 0.13, 0.8 * height] / inches
            bar_axes = figure.add_axes(tuple(box), facecolor="0.3")
            bar = figure.colorbar(scale, bar_axes, ticks=MaxNLocator(3))
            bar.set_label(info.unit, color=_INK)
            bar.ax.tick_params(colors=_INK)
        return figure

    def lesion_figure(self, maps: Mapping[str, np.ndarray]) -> Figure:
        """The core on top of the hypoperfusion, each as opaque as it is probable."""
        figure = Figure(self._size(WIDTH), facecolor="black")
        layers = []
        for name in ("p_hypoperfusion", "p_core"):
            opacity = np.nan_to_num(self._tiled(self._planes(maps[name])))
            colour = np.broadcast_to(to_rgb(STROKE_COLOURS[name]), (*opacity.shape, 3))
            layers.append(np.dstack([colour, opacity]))
        self._draw(figure.add_axes((0, 0, 1, 1)), layers)
        return figure

    def display_range(self, name: str) -> tuple[float, float]:
        """The ends of the colour scale that one of the result's maps gets."""
        return display_range(name, self._planes(self._study.maps[name]))

    def _size(self, room: float) -> tuple[float, float]:
        """Inches of the block of slices, whose full row is `room` wide."""
        rows, columns = self._grid
        side = room / self._columns / max(1, self._shape / _TALLEST)
        return side * columns, side * self._shape * rows

    def _planes(self, volume: np.ndarray) -> np.ndarray:
        return np.array([self._view(slice_of(volume, z)[self._crop]) for z in self.slices])

    def _tiled(self, planes: np.ndarray) -> np.ndarray:
        cells = np.full((math.prod(self._grid), *planes.shape[1:]), np.nan, np.float32)
        cells[: len(planes)] = planes
        return np.vstack([np.hstack(list(row)) for row in np.split(cells, self._grid[0])])

    def _draw(self, axes: Axes, layers: Sequence[np.ndarray]) -> None:
        """The anatomy under RGBA `layers`, with each slice's number and each row's sides."""
        picture = self._grey[..., None]
        for layer in layers:
            picture = picture + layer[..., 3:] * (layer[..., :3] - picture)
        axes.set_axis_off()
        axes.imshow(np.rint(255 * picture).astype(np.uint8), aspect="auto", interpolation="nearest")
        top, _, left, right = (
            self._view.sides if self._study.record["input"]["oriented"] else "????"
        )
        rows, columns = self._grid
        backing = {"facecolor": "black", "edgecolor": "none", "alpha": 0.7, "pad": 1}
        for place, z in enumerate(self.slices):
            row, column = divmod(place, columns)
            marks = [(0.03, 0.99, f"slice {z}", "left", "bottom")]
            # Only at a row's ends: between two slices, a letter could be read as either's.
            if column == 0:
                marks += [(0.5, 0.01, top, "center", "top"), (0.03, 0.1, left, "left", "center")]
            if column == columns - 1 or z == self.slices[-1]:
                marks.append((0.97, 0.1, right, "right", "center"))
            for x, y, text, across, down in marks:
                style = {"ha": across, "va": down, "color": _INK, "size": 9, "bbox": backing}
                at = (column + x) / columns, 1 - (row + y) / rows
                axes.text(*at, text, style, transform=axes.transAxes)


def _chosen(run: np.ndarray, interest: np.ndarray | None) -> int:
    if interest is None or not interest[run].any():
        return int(run[len(run) // 2])
    return int(run[interest[run].argmax()])


def _crop(mask: np.ndarray) -> tuple[slice, ...]:
    """The mask's bounding box with room for the skull, thinned to a size that pages can hold."""
    spans = [(int(index.min()), int(index.max()) + 1) for index in np.nonzero(mask)]
    longest = max(stop - start for start, stop in spans)
    margin, step = longest // 10, max(1, round(longest / _LONGEST_SIDE))
    return tuple(slice(max(0, start - margin), stop + margin, step) for start, stop in spans)


def _window(brain: np.ndarray) -> tuple[float, float]:
    """Grey levels that show the brain in mid grey, so that colours stand out on it."""
    known = brain[np.isfinite(brain)]
    low, high = np.percentile(known, [1, 99]) if known.size else (0, 1)
    span = float(high - low) or 1.0
    return float(low) - 0.3 * span, float(high) + span


def _colours(info: MapInfo) -> Colormap:
    name = "plasma" if info.kind == "mean" and info.unit == "s" else _COLOURS[info.kind]
    colours = colormaps[name](np.linspace(0, 1, 256))
    if info.kind == "probability":
        colours[:, 3] = np.sqrt(np.linspace(0, 1, 256))  # the anatomy shows through at 0
    return ListedColormap(colours)


def curves_figure(record: Record) -> Figure:
    """The AIF with the vein that scaled it, and the motion if it was corrected."""
    aif, motion = record["aif"], record["motion"]
    figure = Figure((WIDTH, 1.9))
    places = [(0.07, 0.92)] if motion is None else [(0.07, 0.38), (0.53, 0.19), (0.8, 0.19)]
    panels = [figure.add_axes((left, 0.22, width, 0.65)) for left, width in places]
    unit = {"CT": "HU", "MR": "1/s"}.get(record["input"]["modality"], "concentration")
    panels[0].plot(aif["times"], aif["values"], ".-", color=STROKE_COLOURS["p_core"], label="AIF")
    if vein := aif.get("vein"):
        panels[0].plot(vein["times"], vein["values"], ".--", color="#0072b2", label="vein")
        panels[0].legend(frameon=False, loc="upper right")
    _name_axes(panels[0], "Arterial input and vein" if vein else "Arterial input", unit)
    if motion is not None:
        parts = zip(
            ("Shift", "Rotation"), ("mm", "degrees"), np.hsplit(np.array(motion), 2), strict=True
        )
        for axes, (title, unit, values) in zip(panels[1:], parts, strict=True):
            for axis, style, curve in zip("zyx", ("-", "--", ":"), values.T, strict=True):
                axes.plot(record["input"]["times"], curve, style, color="0.2", label=axis)
            reach = max(1.0, 1.1 * float(np.abs(values).max()))
            axes.set_ylim(-1.5 * reach, reach)
            axes.legend(frameon=False, ncols=3, fontsize=8, loc="lower center", columnspacing=0.8)
            _name_axes(axes, title, unit)
    return figure


def _name_axes(axes: Axes, title: str, unit: str) -> None:
    axes.set_title(title, size=11, y=1)
    axes.set_xlabel("s", labelpad=0)
    axes.set_ylabel(unit, labelpad=1)
    axes.spines[["top", "right"]].set_visible(False)


def png(figure: Figure, dpi: int = 100) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=dpi, pil_kwargs={"compress_level": 2})
    return file.getvalue()
