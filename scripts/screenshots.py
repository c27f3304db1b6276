"""Regenerate the pictures in docs/images by working the real viewer.

xvfb-run -a -s "-screen 0 1600x1000x24" python scripts/screenshots.py [FOLDER]
"""

import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from qtpy.QtCore import QRect
from qtpy.QtWidgets import QApplication

ROOT = Path(__file__).resolve().parents[1]
WINDOW = (1366, 768)
LAYER_LIST_WIDTH = 330


class Tour:
    def __init__(self, folder: Path) -> None:
        import napari

        from napari_perfusion_enkf.plugin.workspace import Workspace

        self.folder = folder
        self.viewer = napari.Viewer()
        self.viewer.window.resize(*WINDOW)
        self.workspace = Workspace.of(self.viewer)

    def wait(self, *workers: Any) -> None:
        quiet_rounds = 0
        while quiet_rounds < 40:
            QApplication.processEvents()
            busy = any(worker.busy for worker in (*workers, self.workspace.layers))
            quiet_rounds = 0 if busy else quiet_rounds + 1
            time.sleep(0.01)

    def shoot(self, name: str, *workers: Any, whole: bool = False) -> None:
        self.wait(*workers)
        self.viewer.status = ""
        pixels = self.viewer.screenshot(canvas_only=False, flash=False)[..., :3]
        picture = Image.fromarray(pixels if whole else pixels[22:-22, LAYER_LIST_WIDTH:])
        picture.quantize(256, Image.Quantize.FASTOCTREE).save(
            self.folder / f"{name}.png", optimize=True
        )
        print(name, flush=True)

    def open_study(self, scratch: Path) -> None:
        sys.path.append(str(ROOT / "tests"))
        from dicom_writer import write_dicom

        from napari_perfusion_enkf import make_phantom

        for number, (name, interval) in enumerate((("Test bolus", 4), ("Perfusion", 1.5)), 1):
            series = make_phantom(shape=(number, 128, 128), interval=interval).series
            write_dicom(
                series, scratch / "scan" / name, SeriesNumber=number, SeriesDescription=name
            )
        self.viewer.open(scratch / "scan", plugin="napari-perfusion-enkf")
        self.wait()
        reader = self.workspace.open_widget("Open study")
        self.wait(reader.jobs)
        reader.path.setText("scan")
        self.wait()
        reader.grab(QRect(0, 0, reader.width(), 240)).save(str(self.folder / "open-study.png"))
        reader.parent().destroyOnClose()

    def first_run(self) -> None:
        self.viewer.open_sample("napari-perfusion-enkf", "stroke_phantom")
        self.wait()
        main = self.workspace.open_widget("Perfusion maps")
        main.run_button.native.click()
        self.shoot("first-run", main.jobs, whole=True)
        main.advanced.toggle.click()
        main.maps.activated.emit(main.maps.findText("Side by side"))
        self.shoot("side-by-side")
        main.advanced.toggle.click()
        main.maps.activated.emit(0)

    def explore(self) -> None:
        explore, study = self.workspace.open_widget("Explore"), self.workspace.study
        self.wait()
        z = self.workspace.slice
        borderline = np.nanargmin(np.abs(study.result.maps["p_cbf_below_10"][z] - 0.6))
        voxel = np.array([z, *np.unravel_index(borderline, study.grid.shape[1:])])
        explore.chosen.set_bounds(-np.inf, 10)
        self.wait(explore.thresholds.layers["probability"].latest)
        self.workspace.layers.show_only(study, ["cbf_mean"])
        self.workspace.events.pointed.emit(
            study.grid.shown_indices(voxel)[0] * study.grid.spacing, True
        )
        self.shoot("overview", explore.inspector.latest, whole=True)

        explore.tabs.setCurrentWidget(explore.thresholds)
        explore.thresholds.slider.setValue((0, 15))
        self.shoot("thresholds", explore.thresholds.layers["probability"].latest)

        explore.tabs.setCurrentWidget(explore.replay)
        self.workspace.go_to_frame(24)
        explore.replay.start_button.click()
        self.shoot("replay", explore.replay.jobs, explore.replay.latest)

        explore.tabs.setCurrentWidget(explore.stroke)
        explore.stroke.measure_button.click()
        self.shoot("stroke", explore.stroke.jobs)

    def design(self) -> None:
        self.viewer.layers.clear()
        self.workspace.open_widget("Explore").parent().destroyOnClose()
        designer = self.workspace.open_widget("Phantom designer")
        for brush, size in (("Reduced", 46), ("Severely reduced", 22)):
            designer.brushes[brush].click()
            lesions = self.viewer.layers.selection.active
            lesions.brush_size = size
            lesions.paint((self.workspace.slice, 72, 48), lesions.selected_label)
        designer.noise.value = 3
        designer.run_button.click()
        main = self.workspace.open_widget("Perfusion maps")
        self.shoot("designer", main.jobs, designer.jobs)


def main() -> None:
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else ROOT / "docs" / "images"
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["NAPARI_CONFIG"] = str(Path(scratch) / "settings.yaml")  # read on import
        tour = Tour(folder)
        tour.open_study(Path(scratch))
        tour.first_run()
        tour.explore()
        tour.design()
        tour.viewer.close()


if __name__ == "__main__":
    main()
