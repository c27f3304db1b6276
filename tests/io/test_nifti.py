import gzip
import json
import pickle
import tracemalloc
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from io_studies import AXIAL, assert_same_series, random_series, warns

from napari_perfusion_enkf import InputError, read_series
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
    def full():
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("tempfile.TemporaryFile", full)
    with pytest.raises(InputError, match=r"No space left.*TMPDIR"):
        read_series(save(tmp_path / "a.nii.gz")).data[1].compute()
