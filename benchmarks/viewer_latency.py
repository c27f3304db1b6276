"""How quickly the viewer answers, and what the plugin adds to napari's start.

    python benchmarks/viewer_latency.py        (without a screen: xvfb-run -a python ...)

Latencies are for a 256 x 256 slice in a real window. They run from the user's action until the
plots are painted, or until the layer holds its new values. What napari then needs to draw the
canvas depends on the graphics hardware, and is shown apart.
"""

import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any

import napari
import numpy as np
from qtpy.QtCore import QEventLoop
from qtpy.QtWidgets import QApplication, QOpenGLWidget

from napari_perfusion_enkf import Settings, analyse, make_phantom
from napari_perfusion_enkf.core.settings import MODELS
from napari_perfusion_enkf.plugin.demo import present
from napari_perfusion_enkf.plugin.workspace import Workspace

REPEATS = 30

# All that napari does for a plugin at its start: read the manifest, and fill the menus.
START_UP = """
import sys, time, napari, npe2
name = "napari-perfusion-enkf"
npe2.PluginManifest.from_distribution("napari")  # napari pays for the parser in any case
start = time.perf_counter()
npe2.PluginManifest.from_distribution(name)
seconds = time.perf_counter() - start
viewer = napari.Viewer(show=False)
assert not [module for module in sys.modules if module.startswith("napari_perfusion_enkf.")]
npe2.PluginManager.instance().disable(name)
start = time.perf_counter()
npe2.PluginManager.instance().enable(name)
print(seconds + time.perf_counter() - start)
"""


def clocks() -> np.ndarray:
    """Seconds on the wall, and of processor time, which other programs disturb less."""
    return np.array([time.perf_counter(), time.process_time()])


def settle() -> None:
    for _ in range(5):
        time.sleep(0.01)
        QApplication.processEvents()


def seconds_until_answered(latest: Any, act: Callable[[], object], paint: Any = None) -> np.ndarray:
    settle()
    loop, ends = QEventLoop(), []

    def stop() -> None:  # connected last, so it runs after the widget's own handlers
        if paint is not None:
            paint.repaint()
        ends.append(clocks())
        loop.quit()

    latest.answered.connect(stop)
    latest.failed.connect(loop.quit)
    start = clocks()
    act()
    loop.exec()
    latest.answered.disconnect(stop)
    return ends[0] - start


def report(what: str, seconds: Iterable[np.ndarray]) -> None:
    """The first answer is left out: it includes filtering the slice."""
    wall, processor = 1000 * np.transpose(list(seconds)[1:])
    print(
        f"{what:<44}{np.median(wall):6.0f} ms   (90th percentile {np.percentile(wall, 90):.0f} ms, "
        f"processor time {np.median(processor):.0f} ms)"
    )


def measure(viewer: napari.Viewer, model: str) -> None:
    phantom = make_phantom(shape=(1, 256, 256), delay=3)
    result = analyse(phantom.series, Settings(model=model, motion_correction=False))
    viewer.layers.clear()
    present(viewer, result, phantom)
    workspace = Workspace.of(viewer)
    explore = workspace.open_widget("Explore")
    while workspace.layers.busy:
        settle()

    inspector, thresholds = explore.inspector, explore.thresholds
    explore.tabs.setCurrentWidget(inspector)
    grid = workspace.study.grid
    voxels = np.random.default_rng(0).permutation(np.argwhere(result.mask))[: REPEATS + 1]
    report(
        f"{model}: inspector, per voxel",
        (
            seconds_until_answered(
                inspector.latest,
                lambda position=position: workspace.events.pointed.emit(position, False),
                inspector.plots.viewport(),
            )
            for position in grid.shown_indices(voxels) * grid.spacing
        ),
    )
    explore.tabs.setCurrentWidget(thresholds)
    for quantity in ("cbf", "tmax"):
        thresholds.quantity.setCurrentIndex(thresholds.quantity.findData(quantity))
        latest = thresholds.layers["probability"].latest
        if quantity != explore.chosen.quantity:
            seconds_until_answered(latest, lambda: thresholds.quantity.activated.emit(0))
        report(
            f"{model}: live threshold on {quantity}, per step",
            (
                seconds_until_answered(
                    latest, lambda high=high: thresholds.slider.setValue((0, high))
                )
                for high in np.linspace(0.1, 0.9, REPEATS + 1) * thresholds.slider.maximum()
            ),
        )


def canvas_seconds(canvas: QOpenGLWidget) -> np.ndarray:
    start = clocks()
    canvas.grabFramebuffer()  # a repaint may be put off; this cannot
    return clocks() - start


def main() -> None:
    starts = [float(subprocess.check_output([sys.executable, "-c", START_UP])) for _ in range(3)]
    print(f"{'added to the start of napari':<44}{1000 * np.median(starts):6.0f} ms")
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    for model in MODELS:
        measure(viewer, model)
    canvas = Workspace.of(viewer).open_widget("Explore").window().findChild(QOpenGLWidget)
    report("napari drawing the canvas", (canvas_seconds(canvas) for _ in range(REPEATS + 1)))
    viewer.close()


if __name__ == "__main__":
    main()
