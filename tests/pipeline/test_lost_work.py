"""What must survive a run, a kill or a failure, and what must stay out of results."""

import csv
import itertools
import json
import os
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import numba.core.caching
import numpy as np
import pytest
from dicom_writer import write_dicom
from io_studies import random_series
from small_studies import QUICK, QUICK_OPTIONS, quick_result, snapshot, write_study

from napari_perfusion_enkf import InputError, analyse, load_result, read_series, save_result
from napari_perfusion_enkf.cli import cohort_table, job, main
from napari_perfusion_enkf.parallel.compiling import compiled
from napari_perfusion_enkf.results import save, staging
from napari_perfusion_enkf.results.folder import DrawnRegions, changed_files, is_result
from napari_perfusion_enkf.results.identity import study_mismatch

FORMAT_1 = Path(__file__).with_name("format_1")


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    return main(["run", *line.split(), "--no-report", *QUICK_OPTIONS])


def messages():
    with Path("out/summary.csv").open(newline="") as file:
        return [row["messages"] for row in csv.DictReader(file)]


@pytest.mark.parametrize("options", ["", "--overwrite"])
@pytest.mark.parametrize("name", ["mask.nii.gz", "cbv_mean.nii.gz", "aif.csv"])
def test_a_cohort_in_its_subjects_folders_spares_their_files(name, options):
    for subject in "ab":
        write_study(Path("out", subject), slices=1)
        shutil.copy(f"out/{subject}/tissue.nii.gz", f"out/{subject}/{name}")
    before = snapshot(Path("out"))
    assert run(f"out/a out/b --out out {options}") == 1
    assert before.items() <= snapshot(Path("out")).items()


def test_a_file_in_the_way_of_a_stroke_map_is_named_before_the_work(monkeypatch, capsys):
    study = write_study(Path("out"), slices=1)
    Path("out/p_core.nii.gz").write_text("mine")
    monkeypatch.setattr(job, "analysis_steps", None)
    assert run(f"{study} --out out --quantities tmax_svd") == 1
    assert "p_core.nii.gz" in capsys.readouterr().err


def test_a_result_beside_its_study_can_be_resumed():
    for subject in "ab":
        write_study(Path("out", subject), slices=1)
    assert run("out/a out/b --out out") == 0
    before = snapshot(Path("out/a"))
    assert run("out/a out/b --out out") == 0
    assert snapshot(Path("out/a")) == before


@pytest.mark.parametrize("name", ["mask.nii.gz", "misfit.nii.gz", "run.json"])
def test_overwriting_spares_what_was_edited_since(name):
    folder = save_result(quick_result(), "out", report=False)
    edited = json.loads((folder / "run.json").read_text()) | {"note": "checked"}
    (folder / name).write_text(json.dumps(edited))
    before = snapshot(folder)
    with pytest.raises(InputError, match=f"{name}.*never replaced"):
        save_result(quick_result(), folder, overwrite=True, report=False)
    assert snapshot(folder) == before


def test_an_edited_file_that_the_new_result_lacks_stays():
    folder = save_result(quick_result(), "out", report=False, label="first")
    (folder / "report_label.txt").write_text("mine")
    save_result(quick_result(), folder, overwrite=True, report=False)
    assert (folder / "report_label.txt").read_text() == "mine"
    assert load_result(folder).label == ""


def test_a_kill_at_any_step_leaves_the_old_result_or_the_new(monkeypatch):
    """The folder is copied before each step that changes it, as a kill would leave it."""
    old = quick_result()
    new = replace(old, maps={name: old.maps[name] + 1 for name in ("cbf_mean", "cbf_std")})
    folder, copies = save_result(old, "out", report=False), []

    def copying_first(step):
        def wrapped(path, *arguments, **options):
            if not path.parent.name.startswith(".partial-"):
                copies.append(shutil.copytree(folder, Path(f"killed{len(copies)}")))
            return step(path, *arguments, **options)

        return wrapped

    with monkeypatch.context() as patch:
        for name in ("rename", "replace", "unlink", "rmdir"):
            patch.setattr(Path, name, copying_first(getattr(Path, name)))
        save_result(new, folder, overwrite=True, report=False)
    found = []
    for copy in copies:
        assert is_result(copy)
        saved = load_result(copy)
        found.append(old if len(saved.maps) > 2 else new)
        np.testing.assert_array_equal(saved.maps["cbf_std"], found[-1].maps["cbf_std"])
        assert saved.warnings == old.warnings
    assert [result for result, _ in itertools.groupby(found)] == [old, new]
    assert len(copies) > len(old.maps)
    for copy in copies[found.index(new) :]:
        staging.settle(copy)
        assert sorted(os.listdir(copy)) == sorted(os.listdir(folder))  # noqa: PTH208
        assert not changed_files(copy, load_result(copy).record)


def test_a_failed_report_does_not_cost_the_maps(monkeypatch):
    def fail(*_):
        raise ValueError("Roe^Jane")

    monkeypatch.setattr(save, "_report", fail)
    with pytest.warns(UserWarning, match=r"report.html could not be written \(ValueError\)"):
        saved = load_result(save_result(quick_result(), "out"))
    assert (list(saved.maps), saved.report) == (list(quick_result().maps), None)
    assert saved.record["not_written"] == ["report.html"]


def test_an_input_that_changes_before_saving_is_noticed():
    result = analyse(read_series(write_study(Path(), slices=1)), QUICK, quantities=["cbf"])
    held = replace(result.prepared, anatomy=np.asarray(result.prepared.anatomy))
    write_study(Path(), slices=1, seed=5)
    with pytest.warns(UserWarning, match="input changed"):
        saved = load_result(save_result(replace(result, prepared=held), "out", report=False))
    assert saved.record["input"]["sha256"] is None


def test_a_study_is_known_by_its_content():
    result = quick_result()
    series, record = result.series, load_result(save_result(result, "out", report=False)).record
    assert study_mismatch(replace(series, data=series.data.astype(float)), record) is None
    assert study_mismatch(replace(series, times=2 * series.times), record) == "other frame times"
    changed = series.data.copy()
    changed[7, 1, 2, 3] += 1
    assert study_mismatch(replace(series, data=changed), record) == "other voxels"


def test_regions_and_the_label_come_back_and_the_label_stays_out_of_the_record():
    labels = 3 * quick_result().mask.astype("u1")
    regions = DrawnRegions(labels, {3: "Thalamus, é"})
    saved = load_result(
        save_result(quick_result(), "out", report=False, label="Roe", regions=regions)
    )
    np.testing.assert_array_equal(saved.regions.labels, labels)
    assert (saved.regions.names, saved.label) == (regions.names, "Roe")
    assert "Roe" not in Path("out/run.json").read_text()


def test_no_text_of_the_scanner_or_name_of_a_file_reaches_the_summary():
    small = random_series((6, 2, 4, 4))
    write_dicom(replace(small, data=small.data[:1], times=[0]), "a", SeriesDescription="Roe")
    write_dicom(small, "b", SeriesDescription="Roe", AcquisitionTime="000000")
    with zipfile.ZipFile("c.zip", "w") as archive:
        for path in sorted(write_dicom(small, "c", SeriesDescription="Roe").iterdir())[1:]:
            archive.write(path, f"Roe Jane/Roe_{path.name}")
    assert run("a b c.zip --out out") == 1
    for message, cause in zip(messages(), ("static", "no usable times", "missing 1"), strict=True):
        assert cause in message
        assert "Roe" not in message


def test_an_edited_summary_is_kept():
    table = cohort_table.CohortTable(Path("out"), ["a"])
    edited = table.path.read_text() + "my note"
    table.path.write_text(edited)
    table.enter("a", None, "an error")
    assert "an error" in Path("out/summary_2.csv").read_text()
    assert run("a b --out out --overwrite") == 1
    assert Path("out/summary.csv").read_text() == edited


def test_a_cohort_does_not_mix_the_definitions_of_the_volumes(capsys):
    write_study(Path(), "a", slices=1)
    shutil.copytree(FORMAT_1, "out/a")
    assert run("a.nii absent --out out") == 1
    assert "earlier definition" in messages()[0]
    assert main(["info", "out/a"]) == 0
    assert "earlier definition), ml" in capsys.readouterr().out
    assert run("a.nii --out out/a --overwrite") == 0


def test_loops_compile_where_no_cache_can_be_kept(monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", refuse)
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(lambda x: x + 1)
    assert compiled()(lambda x: x + 1)(2) == 3
