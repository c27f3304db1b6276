"""The volumes are sparse files with one slice filled in, so they take little disk."""

import numpy as np
import pytest
from io_studies import warns

from napari_perfusion_enkf import InputError, read_series
from napari_perfusion_enkf.io.read import list_series, looks_readable

Z = 128
TISSUE = np.zeros((256, 256))  # as MATLAB's (row, column)
TISSUE[40:200, 90:150] = 35


def write_volume(path, plane, order="<"):
    with path.open("wb") as file:
        file.truncate(4 * 256**3)
        file.seek(4 * 256**2 * Z)
        file.write(plane.astype(f"{order}f4").tobytes(order="F"))


def write_folder(folder, count, order="<"):
    write_volume(folder / "baseline", TISSUE, order)
    for t in range(count):
        write_volume(folder / str(t + 1), TISSUE * (1 + t / 8), order)
    return folder


@pytest.mark.parametrize("order", "<>")
def test_frames_baseline_and_aif(tmp_path, order):
    series = read_series(write_folder(tmp_path, 13, order))
    assert looks_readable(tmp_path)
    np.testing.assert_array_equal(series.data[:, Z], [TISSUE * (1 + t / 8) for t in range(13)])
    np.testing.assert_array_equal(series.baseline[Z], TISSUE)
    np.testing.assert_array_equal(series.times, 4 * np.arange(13))
    aif = np.interp([0, 9, 19, 49], series.aif.times, series.aif.values)
    np.testing.assert_allclose(aif, [1.66, 25, 485, 112], atol=0.01)
    assert (series.modality, series.spacing, series.oriented) == ("CT", (1, 1, 1), False)
    assert warns(series, "4 s is assumed")
    assert warns(series, "left and right are unknown")


def test_an_odd_count_needs_the_interval(tmp_path):
    with pytest.raises(InputError, match="--interval"):
        read_series(write_folder(tmp_path, 3))
    assert list_series(tmp_path)[0].shape == (3, 256, 256, 256)
    assert read_series(tmp_path, interval=2).times.tolist() == [0, 2, 4]


@pytest.mark.parametrize("absent", [0, -1000])
def test_conrad_keeps_its_materials_apart(tmp_path, absent):
    skull = np.zeros_like(TISSUE)
    skull[30:40] = 900
    for name, plane in (("tissue", TISSUE), ("skull", skull)):
        write_volume(tmp_path / name, np.where(plane, plane, absent), ">")
    for t in range(3):
        write_volume(tmp_path / str(t + 1), absent + t * TISSUE / 5, ">")
    series = read_series(tmp_path)
    np.testing.assert_array_equal(
        series.baseline[Z], np.where(TISSUE + skull, TISSUE + skull, absent)
    )
    np.testing.assert_array_equal(series.data[2, Z] - series.baseline[Z], 2 * TISSUE / 5)
    assert series.times.tolist() == [0, 1, 2]


def test_an_interrupted_run(tmp_path):
    write_folder(tmp_path, 3)
    (tmp_path / "3").write_bytes(bytes(4 * 256**2))
    with pytest.raises(InputError, match="3 is truncated"):
        read_series(tmp_path)
    (tmp_path / "2").unlink()
    with pytest.raises(InputError, match="lacks the file '2'"):
        read_series(tmp_path)


def test_values_that_are_no_floats(tmp_path):
    for name in "12":
        write_volume(tmp_path / name, np.full_like(TISSUE, np.nan))
        with (tmp_path / name).open("r+b") as file:
            file.write(b"\xff" * 4 * 256**2)
    with pytest.raises(InputError, match="either byte order"):
        read_series(tmp_path, interval=1)
