"""Folders as archives export them: nested, mixed, duplicated, incomplete or damaged."""

import random
import shutil
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pydicom
import pytest
from dicom_writer import START, item, write_dicom
from io_studies import AXIAL, assert_same_series, random_series, warns
from pydicom import uid

from napari_perfusion_enkf import InputError, read_series
from napari_perfusion_enkf.io.read import list_series, looks_readable

ORIGINAL = random_series()
ONE_STUDY = {"StudyInstanceUID": "1.2.3", "FrameOfReferenceUID": "1.2.4"}


def part(frames, slices=slice(None)):
    return replace(ORIGINAL, data=ORIGINAL.data[frames, slices], times=ORIGINAL.times[frames])


def test_nested_folders_with_stray_files(tmp_path):
    images = write_dicom(ORIGINAL, tmp_path / "patient" / "étude 1")
    for number, path in enumerate(sorted(images.iterdir(), reverse=True)):
        (images / str(number % 3)).mkdir(exist_ok=True)
        path.rename(images / str(number % 3) / str(number + 1))
    (images / "._1").write_bytes(b"\0\5\x16\7" + bytes(4092))
    (images / "notes.dcm").write_text("no image\n" * 99)
    (images / "empty").touch()
    directory = item(DirectoryRecordSequence=[item(DirectoryRecordType="PATIENT")])
    directory.ensure_file_meta()
    directory.file_meta.MediaStorageSOPClassUID = uid.MediaStorageDirectoryStorage
    directory.file_meta.MediaStorageSOPInstanceUID = "1.2.5"
    directory.save_as(tmp_path / "DICOMDIR", implicit_vr=True, enforce_file_format=True)
    with suppress(OSError):  # Windows may forbid links
        (images / "loop").symlink_to(tmp_path)
    for path in (tmp_path, tmp_path / "DICOMDIR"):
        assert looks_readable(path)
        assert_same_series(read_series(path), ORIGINAL)
        assert read_series(path).warnings == ()


@pytest.mark.parametrize("implicit", [True, False])
def test_files_without_preamble_or_meta_header(tmp_path, implicit):
    for path in write_dicom(ORIGINAL, tmp_path).iterdir():
        pydicom.Dataset({e.tag: e for e in pydicom.dcmread(path)}).save_as(
            path, implicit_vr=implicit
        )
        assert b"DICM" not in path.read_bytes()[:132]
    assert_same_series(read_series(tmp_path), ORIGINAL)


def test_one_file_opens_the_series_around_it(tmp_path):
    write_dicom(ORIGINAL, tmp_path)
    write_dicom(random_series((5, 1, 4, 4)), tmp_path, "enhanced")
    assert_same_series(read_series(tmp_path / "T002_Z001"), ORIGINAL)


def test_several_series_are_listed_and_chosen(tmp_path):
    later = START + timedelta(minutes=10)
    write_dicom(part(slice(1)), tmp_path / "a", SeriesDescription="Schädel", **ONE_STUDY)
    write_dicom(ORIGINAL, tmp_path / "b", SeriesNumber=2, **ONE_STUDY)
    assert_same_series(read_series(tmp_path), ORIGINAL)

    write_dicom(part(slice(5)), tmp_path / "c", SeriesNumber=3, start=later, **ONE_STUDY)
    static, first, second = list_series(tmp_path)
    assert "static" in static.problem
    assert static.description.startswith("Schädel")
    assert (first.shape[0], first.interval, first.problem) == (6, 1.5, None)
    with pytest.raises(InputError, match=r"2 time courses.*--series"):
        read_series(tmp_path)
    assert_same_series(read_series(tmp_path, series=second.number), part(slice(5)))
    with pytest.raises(InputError, match="no series 4"):
        read_series(tmp_path, series=4)


def test_scans_before_and_after_contrast_are_no_time_course(tmp_path):
    for t in range(3):
        start = START + timedelta(minutes=5 * t)
        write_dicom(part(slice(1)), tmp_path / str(t), start=start, **ONE_STUDY)
    with pytest.raises(InputError, match="only static images"):
        read_series(tmp_path)


def test_series_split_by_tube_current_and_by_slab_are_joined(tmp_path):
    def split(dataset, t, z):
        dataset.SeriesNumber = 1 + (t >= 2) + (t >= 5) + 3 * (z >= 2)
        dataset.SeriesInstanceUID = f"1.2.6.{dataset.SeriesNumber}"
        dataset.SeriesDescription = f"Perfusion {dataset.SeriesNumber}"
        dataset.XRayTubeCurrent = 200 - 50 * (t >= 2)

    shuttle = replace(ORIGINAL, slice_offsets=np.tile([0, 0, 0.7, 0.7], (6, 1)))
    assert_same_series(read_series(write_dicom(shuttle, tmp_path, edit=split)), shuttle)


def test_two_reconstructions_stay_apart(tmp_path):
    for name in "ab":
        write_dicom(ORIGINAL, tmp_path / name, "series_per_frame", **ONE_STUDY)
    assert [info.shape for info in list_series(tmp_path)] == [ORIGINAL.data.shape] * 2


@pytest.mark.parametrize(
    "attributes",
    [
        {"ImageType": ["ORIGINAL", "PRIMARY", "LOCALIZER"]},
        {"ImageType": ["DERIVED", "SECONDARY", "AXIAL"]},
        {"ImageOrientationPatient": [0, 1, 0, 0, 0, -1]},
        {"ImagePositionPatient": [0, 0, 90]},
    ],
)
def test_a_stray_image_within_the_series(tmp_path, attributes):
    identity = ONE_STUDY | {"SeriesInstanceUID": "1.2.7"}
    write_dicom(ORIGINAL, tmp_path, **identity)
    write_dicom(part(slice(2, 3), slice(1)), tmp_path / "stray", **identity, **attributes)
    series = read_series(tmp_path)
    assert_same_series(series, ORIGINAL)
    assert warns(series, "1 image(s) of another kind")


@pytest.mark.parametrize("pattern", ["T003_Z001", "T00[12]*", "*"])
@pytest.mark.parametrize("renumbered", [False, True])
def test_duplicates_are_left_out(tmp_path, pattern, renumbered):
    for path in list(write_dicom(ORIGINAL, tmp_path).glob(pattern)):
        dataset = pydicom.dcmread(path)
        if renumbered:
            dataset.SOPInstanceUID += ".1"
            dataset.InstanceNumber += 500
        dataset.save_as(f"{path} (copy)")
    series = read_series(tmp_path)
    assert_same_series(series, ORIGINAL)
    assert warns(series, "duplicate")


def test_equal_uids_do_not_make_duplicates(tmp_path):
    write_dicom(ORIGINAL, tmp_path, SOPInstanceUID="1.2.8")
    assert_same_series(read_series(tmp_path), ORIGINAL)


def test_a_duplicate_does_not_hide_a_missing_image(tmp_path):
    write_dicom(ORIGINAL, tmp_path)
    shutil.copy(tmp_path / "T001_Z002", tmp_path / "T004_Z002")
    with pytest.raises(InputError, match=r"missing 1 image.*slice 3.*incomplete frame.*T004_Z000"):
        read_series(tmp_path)
    for path in tmp_path.glob("T004_Z00[013]"):
        path.unlink()
    assert_same_series(read_series(tmp_path), part([0, 1, 2, 3, 5]))


@pytest.mark.parametrize(
    "second", [{"EchoTime": 45}, {"EchoNumbers": 2}, {}], ids=["time", "number", "unlabelled"]
)
def test_echoes_are_offered_not_mixed(tmp_path, second):
    def number_after_the_first(dataset, t, z):
        dataset.InstanceNumber += 100

    identity = ONE_STUDY | {"SeriesInstanceUID": "1.2.7", "EchoNumbers": 1}
    echoes = [replace(ORIGINAL, modality="MR", data=ORIGINAL.data + n) for n in (0, 1)]
    write_dicom(echoes[0], tmp_path / "b", **identity)
    write_dicom(echoes[1], tmp_path / "a", edit=number_after_the_first, **identity | second)
    with pytest.raises(InputError, match=r"2 echoes.*--echo.*1 \(TE 30 ms\)"):
        read_series(tmp_path)
    (info,) = list_series(tmp_path)
    assert info.echo_times == (0.03, second.get("EchoTime", 30) / 1000)
    for number, expected in enumerate(echoes, 1):
        series = read_series(tmp_path, echo=number)
        assert_same_series(series, expected)
        assert series.echo_time == info.echo_times[number - 1]
    with pytest.raises(InputError, match="no echo 3"):
        read_series(tmp_path, echo=3)


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.RLELossless])
@pytest.mark.parametrize("keep", [-30, 900])
@pytest.mark.parametrize("layout", ["classic", "mosaic", "enhanced"])
def test_a_truncated_file_is_named(tmp_path, syntax, keep, layout):
    last = max(write_dicom(ORIGINAL, tmp_path, layout, syntax=syntax).iterdir())
    last.write_bytes(last.read_bytes()[:keep])
    with pytest.raises(InputError, match=f"{last.name} is (truncated|damaged)"):
        read_series(tmp_path)


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.RLELossless])
def test_files_that_change_after_opening(tmp_path, syntax):
    series = read_series(write_dicom(ORIGINAL, tmp_path, syntax=syntax))
    cut = tmp_path / "T001_Z000"
    cut.write_bytes(cut.read_bytes()[:-60])
    (tmp_path / "T002_Z000").unlink()
    for t in (1, 2):
        with pytest.raises(InputError, match=f"T00{t}_Z000"):
            series.data[t].compute()


@pytest.mark.parametrize(
    ("attributes", "cause"),
    [
        ({"Rows": 65535, "Columns": 65535}, "claims a size"),
        ({"NumberOfFrames": 2_000_000_000}, "claims a size"),
        ({"Rows": 4096}, "truncated"),
        ({"Rows": 4}, "do not fit"),
        ({"BitsAllocated": 12}, "bits per pixel"),
        ({"ImageOrientationPatient": [0] * 6}, "ImageOrientationPatient"),
        ({"PixelSpacing": None}, "PixelSpacing"),
        ({"ImageType": ["ORIGINAL", "PRIMARY", "MOSAIC"]}, "slice count"),
    ],
)
def test_absurd_headers(tmp_path, attributes, cause):
    with pytest.raises(InputError, match=cause):
        read_series(write_dicom(ORIGINAL, tmp_path, **attributes))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("syntax", [uid.JPEGLosslessSV1, uid.JPEGLSLossless, uid.JPEG2000Lossless])
def test_compressed_pixels_that_fall_short(tmp_path, syntax):
    cut, whole = sorted(
        write_dicom(random_series((2, 1, 64, 48)), tmp_path, syntax=syntax).iterdir()
    )
    intact = cut.read_bytes()
    cut.write_bytes(intact[:-508] + bytes(500) + intact[-8:])
    with pytest.raises(InputError, match=cut.name):
        read_series(tmp_path).data.compute()
    for path, content in ((cut, intact), (whole, whole.read_bytes())):
        path.write_bytes(content.replace(b"\x28\0\x10\0US\2\0\x40", b"\x28\0\x10\0US\2\0\x80"))
    with pytest.raises(InputError, match="T00"):
        read_series(tmp_path).data.compute()


def test_a_wandering_field_of_view_is_refused(tmp_path):
    def shift(dataset, t, z):
        dataset.ImagePositionPatient[0] = -AXIAL[0, 3] + 5 * (t == 3)

    with pytest.raises(InputError, match="shifted sideways"):
        read_series(write_dicom(ORIGINAL, tmp_path, edit=shift))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("layout", ["classic", "enhanced", "mosaic", "grid"])
def test_random_damage_never_gives_another_error(tmp_path, layout):
    path = max(write_dicom(part(slice(3), slice(2)), tmp_path, layout).iterdir())
    intact, rng, refusals = path.read_bytes(), random.Random(0), 0
    for attempt in range(80):
        damaged = bytearray(intact)
        for _ in range(3):
            damaged[rng.randrange(132, len(damaged))] = rng.randrange(256)
        path = path.replace(tmp_path / f"damaged{attempt}")
        path.write_bytes(damaged)
        try:
            read_series(tmp_path).data.compute()
        except InputError:
            refusals += 1
    assert 0 < refusals < 80
