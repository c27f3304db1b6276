"""Letters at the edges of the canvas that name the patient's sides."""

from typing import Any

from napari.components.overlays import TextOverlay

from .grid import OPPOSITE, Grid

EDGES = ("top_center", "bottom_center", "middle_left", "middle_right")
ROOMY_WIDTH = 580  # pixels; on a narrower canvas a letter at the top would cover the map's name


def mark_sides(viewer: Any, grid: Grid | None) -> None:
    """Letter the edges for the present view, however it is rolled or flipped."""
    camera = viewer.scene.camera
    if grid is not None and viewer.dims.ndisplay == 3:
        # Otherwise napari would render the volume as its mirror image.
        camera.orientation = ("away" if grid.slices_recede else "towards", *camera.orientation2d)
    overlays = viewer.canvas.overlays
    for edge, letter in zip(EDGES, _letters(viewer, grid), strict=True):
        key = f"perfusion_{edge}"
        if key not in overlays:
            overlays[key] = TextOverlay(position=edge, font_size=13, box=False, gridded=True)
        overlays[key].text = letter
        overlays[key].visible = bool(letter)


def _letters(viewer: Any, grid: Grid | None) -> tuple[str, ...]:
    axes = [axis - viewer.dims.ndim for axis in viewer.dims.displayed]
    if grid is None or grid.directions is None or len(axes) != 2 or min(axes) < -3:
        return ("",) * len(EDGES)
    bottom, right = (grid.directions[axis] for axis in axes)
    vertical, horizontal = viewer.scene.camera.orientation2d
    if vertical == "up":
        bottom = OPPOSITE[bottom]
    if horizontal == "left":
        right = OPPOSITE[right]
    crowded = viewer.canvas.grid.enabled or viewer.canvas.size[1] < ROOMY_WIDTH
    top_and_bottom = ("", "") if crowded else (OPPOSITE[bottom], bottom)
    return *top_and_bottom, OPPOSITE[right], right
