import gzip
import json
import os
import pickle
import tracemalloc
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import SimpleITK
from io_studies import AXIAL, assert_same_series, random_series, warns

from napari_perfusion_enkf import InputError, make_phantom, read_series
from napari_perfusion_enkf.io.read import list_series, looks_readable

ORIGINAL = random_series()


def save(path, data=ORIGINAL.data, *, step=1.5, units=("mm", "sec"), affine=AXIAL, **sidecar):
    image = nib.Nifti1Image(data.T, affine)
    image.header.set_xyzt_units(*units)
    image.header["pixdim"][4] = step
    nib.save(image, path)
    if sidecar:
        (path.parent / f"{path.name.split('.')[0]}.json").write_text(json.dumps(sidecar))
    return path


@pytest.fixture(params=["study.nii", "study.nii.gz"])
def path(request, tmp_path):
    return tmp_path / request.param


def test_voxels_keep_the_order_of_the_file(path):
    series = read_series(save(path))
    assert_same_series(series, ORIGINAL)
    assert (series.modality, series.warnings, series.source) == (None, (), path)
    copy = pickle.loads(pickle.dumps(series.data))
    for key in (np.s_[2], np.s_[:, 1], np.s_[1:5:2, ::-1, 3, 2:], np.s_[[4, 0], 1], (1, 2, 3, 4)):
        np.testing.assert_array_equal(copy[key].compute(), ORIGINAL.data[key])


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
def test_scaled_big_endian_integers_after_an_extension(path, kind):
    image = kind(ORIGINAL.data.T, AXIAL, kind.header_class(endianness=">"), dtype="i2")
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"a note"))
    nib.save(image, path)
    assert nib.load(path).dataobj.slope != 1
    np.testing.assert_allclose(read_series(path, interval=1).data, ORIGINAL.data, atol=0.01)


def test_other_units(path):
    metres = np.diag([1e-3, 1e-3, 1e-3, 1]) @ AXIAL
    save(path, step=1500, units=("meter", "msec"), affine=metres)
    assert_same_series(read_series(path), ORIGINAL)


def test_what_the_header_leaves_open_is_said(path):
    series = read_series(save(path, units=("unknown", "unknown"), affine=None))
    assert (series.times[1], series.oriented) == (1.5, False)
    for words in ("read as seconds", "read as millimetres", "left and right are unknown"):
        assert warns(series, words)


@pytest.mark.parametrize(
    "timing",
    [
        {"step": 1, "units": ("mm", "unknown")},
        {"step": 0},
        {"step": 1500},
        {"RepetitionTime": 1500},
        {"RepetitionTime": 0.004},
        {"VolumeTiming": [0, 1, 2]},
        {"VolumeTiming": [0, 1, 2, 2, 3, 4]},
    ],
)
def test_unusable_times_ask_for_the_interval(path, timing):
    with pytest.raises(InputError, match="--interval"):
        read_series(save(path, **timing))
    assert "--interval" in list_series(path)[0].problem
    assert_same_series(read_series(path, interval=1.5), ORIGINAL)


def test_the_sidecar_comes_before_the_header(path):
    series = read_series(save(path, step=1, RepetitionTime=1.5, EchoTime=0.03))
    assert_same_series(series, ORIGINAL)
    assert (series.modality, series.echo_time) == ("MR", 0.03)
    assert warns(series, "header says 1 s")
    save(path, FrameTimesStart=[5, 6, 7, 8, 10, 13], RepetitionTime=1.6, Modality="CT")
    assert read_series(path).times.tolist() == [0, 1, 2, 3, 5, 8]


def test_slice_timing(path):
    save(path, SliceTiming=[0, 0.5, 0.25, 0.75], SliceEncodingDirection="k-")
    expected = replace(ORIGINAL, slice_offsets=np.tile([0.75, 0.25, 0.5, 0], (6, 1)))
    assert_same_series(read_series(path), expected)
    series = read_series(save(path, SliceTiming=[0, 500, 250, 750]))
    assert series.slice_offsets is None
    assert warns(series, "SliceTiming")


def test_sidecars_from_windows_and_broken_ones(path):
    sidecar = save(path).parent / "study.json"
    sidecar.write_text('{"Modality": "ct", "RepetitionTime": "2"}', encoding="utf-16")
    assert (read_series(path).modality, read_series(path).times[1]) == ("CT", 2)
    for text in ("{", "[]", '{"RepetitionTime": "2 s"}', '{"EchoTime": [1, 2, 3, 4]}'):
        sidecar.write_text(text)
        with pytest.raises(InputError, match=r"study\.json"):
            read_series(path)


def test_choices_replace_the_files_and_are_checked(path):
    series = read_series(save(path, Modality="CT"), modality="MR", echo_time=0.04, interval=30)
    assert (series.modality, series.echo_time, series.times[1]) == ("MR", 0.04, 30)
    assert warns(series, "unusual")
    for choice in ({"interval": 0}, {"interval": np.nan}, {"echo_time": 30}, {"modality": "PET"}):
        with pytest.raises(InputError, match="must be"):
            read_series(path, **choice)


def test_a_folder_opens_its_one_time_course(path):
    mask = save(path.parent / "mask.nii", ORIGINAL.data[0])
    assert not looks_readable(path.parent)
    with pytest.raises(InputError, match="static"):
        read_series(mask)
    save(path)
    assert [looks_readable(each) for each in (path, path.parent, mask)] == [True, True, False]
    assert_same_series(read_series(path.parent), ORIGINAL)


def test_missing_empty_foreign_and_truncated_files(path):
    with pytest.raises(InputError, match="does not exist"):
        read_series(path)
    whole = save(path).read_bytes()
    for content, cause in ((b"", "empty"), (b"text" * 200, "not a NIfTI"), (whole[:-99], "trunc")):
        path.write_bytes(content)
        with pytest.raises(InputError, match=cause):
            read_series(path)


@pytest.mark.parametrize(
    ("shape", "cause"),
    [((30000,) * 4, "claims a size"), ((512, 512, 300, 50), "trunc"), ((2,) * 6, "per echo")],
)
def test_absurd_sizes(tmp_path, shape, cause):
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(999)))
    with pytest.raises(InputError, match=cause):
        read_series(tmp_path / "a.nii.gz")


def test_a_wrong_checksum_fails_every_later_read(tmp_path):
    path = save(tmp_path / "a.nii.gz", random_series((6, 4, 64, 64)).data)
    content = bytearray(path.read_bytes())
    content[-6] ^= 1
    path.write_bytes(content)
    data = read_series(path).data
    for key in (np.s_[:, 0], np.s_[3], np.s_[0]):
        with pytest.raises(InputError, match="damaged"):
            data[key].compute()


def test_gzip_is_unpacked_once_and_not_into_memory(tmp_path):
    values = np.broadcast_to(np.arange(64, dtype="f4")[:, None, None], (8, 64, 128, 128))
    path = save(tmp_path / "a.nii.gz", values)
    data = read_series(path).data
    data[0, 0].compute()
    tracemalloc.start()
    data[:, 0].compute()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 4
    path.unlink()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(data))[:, 63], values[:, 63])


def test_a_full_temporary_folder(tmp_path, monkeypatch):
    def full(**_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("tempfile.TemporaryFile", full)
    with pytest.raises(InputError, match=r"No space left.*TMPDIR"):
        read_series(save(tmp_path / "a.nii.gz")).data[1].compute()


def test_the_step_that_itk_writes_by_default_is_no_interval(path):
    frames = [SimpleITK.GetImageFromArray(frame) for frame in ORIGINAL.data]
    SimpleITK.WriteImage(SimpleITK.JoinSeries(frames), path)
    with pytest.raises(InputError, match=r"by default.*--interval"):
        read_series(path)
    SimpleITK.WriteImage(SimpleITK.JoinSeries(frames, 0, 2), path)
    assert read_series(path).times[1] == 2


@pytest.mark.parametrize(
    ("sform", "qform_code", "affine", "oriented"),
    [
        (np.eye(4), 0, np.diag([0.8, 1.1, 5, 1]), False),
        (np.eye(4), 1, AXIAL, True),
        (AXIAL / [0.8, 1.1, 5, 1], 0, AXIAL, True),
        (AXIAL * [2, 2, 2, 1], 0, AXIAL * [2, 2, 2, 1], True),
    ],
)
def test_an_sform_that_contradicts_the_voxel_sizes(path, sform, qform_code, affine, oriented):
    header = nib.load(save(path)).header
    header.set_sform(sform, "aligned")
    header["qform_code"] = qform_code
    nib.save(nib.Nifti1Image(ORIGINAL.data.T, None, header), path)
    series = read_series(path)
    np.testing.assert_allclose(series.affine, affine, atol=1e-5)
    assert series.oriented == oriented
    assert warns(series, "two voxel sizes")


def test_the_identity_is_no_voxel_size(path):
    assert warns(read_series(save(path, affine=np.eye(4))), "by default")


def test_slice_times_in_the_header_or_a_warning_for_ct(path):
    assert warns(read_series(save(path), modality="CT"), "no slice times")
    header = nib.load(path).header
    header.set_dim_info(slice=2)
    header.set_slice_times([0, 0.6, 0.3, 0.9])
    nib.save(nib.Nifti1Image(ORIGINAL.data.T, AXIAL, header), path)
    series = read_series(path, modality="CT")
    np.testing.assert_allclose(series.slice_offsets[3], [0, 0.6, 0.3, 0.9], atol=1e-6)
    assert series.warnings == ()
    assert read_series(save(path, SliceTiming=[0] * 4), modality="CT").warnings == ()


ECHOES = np.array([ORIGINAL.data + 500, ORIGINAL.data])
ALTERNATING = ECHOES.swapaxes(0, 1).reshape(12, 4, 10, 8)


@pytest.mark.parametrize(
    ("data", "sidecar"),
    [
        (ALTERNATING, {"EchoTime": [0.01, 0.03] * 6, "RepetitionTime": 1.5}),
        (ALTERNATING, {"EchoTime": [0.01, 0.03], "RepetitionTime": 1.5}),
        (ALTERNATING, {"VolumeTiming": np.repeat(ORIGINAL.times, 2).tolist()}),
        (np.concatenate(ECHOES), {"EchoTime": [0.01, 0.03], "RepetitionTime": 1.5}),
        (ECHOES, {}),
    ],
    ids=["per frame", "per echo", "equal times", "in blocks", "fifth axis"],
)
def test_echoes_in_one_file_are_offered_not_mixed(path, data, sidecar):
    with pytest.raises(InputError, match=r"2 echoes.*--echo"):
        read_series(save(path, data, **sidecar))
    series = read_series(path, echo=2)
    assert_same_series(series, ORIGINAL)
    assert series.echo_time == (0.03 if "EchoTime" in sidecar else None)


def test_sidecar_keys_as_people_type_them(path):
    series = read_series(save(path, repetition_time=2, **{"Echo Time ": 0.03}))
    assert (series.times[1], series.echo_time) == (2, 0.03)
    (path.parent / "study.json").write_text('{"RepetitionTime": 1, "RepetitionTime": 2}')
    with pytest.raises(InputError, match="two values"):
        read_series(path)


def test_time_as_the_first_axis_is_named(tmp_path):
    data = np.asarray(make_phantom(shape=(8, 56, 48), interval=2, noise=10).series.data)
    for axes in [(0, 1, 2, 3), (0, 3, 2, 1)]:
        with pytest.raises(InputError, match="time as its first axis"):
            read_series(save(tmp_path / "a.nii", data.transpose(axes).T))
    assert len(read_series(save(tmp_path / "a.nii", data.transpose(0, 3, 2, 1))).times) == 25


def test_too_many_frames_are_refused_from_the_header(tmp_path):
    header = nib.Nifti1Header()
    header.set_data_shape((8, 8, 1, 10_000))
    (tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(4))
    with pytest.raises(InputError, match="10,000 frames, over the limit"):
        read_series(tmp_path / "a.nii", interval=1)


def test_a_file_that_is_replaced_after_opening(path):
    data = read_series(save(path)).data
    os.utime(save(path, ORIGINAL.data / 2), (0, 0))
    with pytest.raises(InputError, match="has changed since it was opened"):
        data[3].compute()
