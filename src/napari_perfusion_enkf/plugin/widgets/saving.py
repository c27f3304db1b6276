"""The buttons that save a result, or its report."""

from pathlib import Path

from qtpy.QtWidgets import QCheckBox, QMessageBox, QWidget

from ...core.progress import Progress, Steps
from ...results.folder import result_files
from ...results.save import export_steps
from ...study.result import Result
from ..study import Study
from ..workspace import Workspace
from .jobs import JobBar
from .parts import ask_for_folder, ask_to_save, button, row, stack


class Saving(QWidget):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace = workspace
        self.save_button = button(
            "Save…", self._save, "Write every map as NIfTI, with the AIF, settings and report."
        )
        self.report_button = button("Report…", self._report, "Write a self-contained HTML page.")
        self.dicom = QCheckBox("Save DICOM Parametric Maps too")
        self.dicom.setToolTip("They file with their study, so they keep the patient's identifiers.")
        self.jobs = JobBar()
        stack(self, row(self.save_button, self.report_button), self.dicom, self.jobs)
        self.jobs.busy_changed.connect(self._refresh)
        workspace.changed.connect(self._on_changed)
        self._refresh()

    def _on_changed(self) -> None:
        if not self.jobs.busy:
            self.jobs.reset()  # "Saved" was said of another result
        self.dicom.setChecked(False)
        self._refresh()

    def _refresh(self) -> None:
        result = self._workspace.result
        self.save_button.setEnabled(result is not None and not self.jobs.busy)
        self.report_button.setEnabled(self.save_button.isEnabled())
        self.dicom.setVisible(result is not None and bool(result.series.dicom_files))

    def _save(self) -> None:
        study, result = self._workspace.study, self._workspace.result
        folder = ask_for_folder(self, "Folder for the result")
        if study is None or folder is None:
            return
        taken = bool(result_files(folder))
        if taken:
            question = f"{folder} already holds a result. Replace it?"
            if QMessageBox.question(self, "Replace?", question) != QMessageBox.StandardButton.Yes:
                return
        steps = export_steps(
            result,
            folder,
            overwrite=taken,
            dicom=self.dicom.isChecked(),
            read_options=study.read_options,
        )
        self.jobs.start(steps, self._saved)

    def _report(self) -> None:
        study, result = self._workspace.study, self._workspace.result
        if study is not None and (path := ask_to_save(self, "Report", "report.html")):
            self.jobs.start(_report_steps(result, study, path), self._saved)

    def _saved(self, path: Path) -> None:
        self.jobs.message.say(f"Saved to {path}")


def _report_steps(result: Result, study: Study, path: Path) -> Steps[Path]:
    stroke = study.stroke
    yield Progress("Writing the report")
    from ...results.report import write_report  # matplotlib is slow to import

    return write_report(result, path, stroke=stroke)
