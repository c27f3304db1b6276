import base64
import io
import re
from dataclasses import replace
from itertools import permutations, product

import nibabel as nib
import numpy as np
import pytest
from matplotlib.image import imread
from small_studies import QUICK, quick_result, small_phantom, stroke_result

from napari_perfusion_enkf import analyse
from napari_perfusion_enkf.analysis.stroke import stroke_summary
from napari_perfusion_enkf.core.orientation import View
from napari_perfusion_enkf.results.figures import Montage
from napari_perfusion_enkf.results.report import write_report
from napari_perfusion_enkf.study.maps import display_range

DIRECTIONS = dict(zip("RASLPI", [*np.eye(3), *-np.eye(3)], strict=True))


def test_the_report_is_self_contained_and_text_stays_text(tmp_path):
    result = replace(stroke_result(), warnings=("<script>alert(1)</script>",))
    summary = stroke_summary(result, core_fraction=0.4)
    page = write_report(result, tmp_path / "report.html", stroke=summary).read_text("utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;alert(1)" in page
    assert "40 % of normal" in page
    assert str(summary.core) in page
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', page))
    pictures = re.findall(r'base64,([^"]*)', page)
    assert len(pictures) == 14
    assert all(imread(io.BytesIO(base64.b64decode(each))).std() > 0.05 for each in pictures)


def test_a_report_without_tmax_says_why_it_has_no_volumes(tmp_path):
    assert "needs Tmax" in write_report(quick_result(), tmp_path / "report.html").read_text("utf-8")


def test_every_storage_order_is_shown_as_its_letters_say():
    for order, signs in product(permutations(range(3)), product((1, -1), repeat=3)):
        affine = nib.affines.from_matvec(np.eye(3)[:, order] * signs)
        view = View.of(affine)
        y, x = (view(index) for index in np.mgrid[:2, :3])
        place = nib.affines.apply_affine(affine, np.stack([x, y, 0 * x], axis=-1))
        top, bottom, left, right = (DIRECTIONS[side] for side in view.sides)
        assert np.array_equal([place[0, 0] - place[1, 0], -bottom], [top, top])
        assert np.array_equal([place[0, 0] - place[0, 1], -right], [left, left])
        assert "".join(view.sides) in ("APRL", "SIRL", "SIAP")


@pytest.mark.parametrize("mirrored", [False, True])
def test_a_stroke_on_the_patients_left_is_shown_beside_the_letter_l(mirrored):
    phantom = small_phantom(1)
    series, mask = phantom.series, phantom.tissue
    if mirrored:
        affine = series.affine @ nib.affines.from_matvec(np.diag([-1, 1, 1]), [47, 0, 0])
        series, mask = replace(series, data=series.data[..., ::-1], affine=affine), mask[..., ::-1]
    result = analyse(series, QUICK, mask=mask)
    axes = Montage(result).figure({"p_cbf_below_10": result.maps["p_cbf_below_10"]}).axes[0]
    low_flow = axes.images[1].get_array().filled(0) > 0.5
    assert np.nonzero(low_flow)[1].mean() > 0.6 * low_flow.shape[1]
    assert {text.get_text(): text.get_position()[0] for text in axes.texts}["L"] > 0.9


def test_unknown_sides_get_no_letters():
    result = quick_result()
    result = replace(result, series=replace(result.series, oriented=False))
    axes = Montage(result, most_slices=1).figure({"misfit": result.maps["misfit"]}).axes[0]
    assert {text.get_text() for text in axes.texts} == {"?", "slice 1"}


def test_vessels_do_not_set_the_colour_range():
    flow = np.random.default_rng(0).uniform(10, 70, (4, 40, 40))
    flow[:, :2], flow[0] = 2000, np.nan
    assert 70 <= display_range("cbf_mean", flow)[1] <= 120
    assert display_range("cbf_mean", flow[:1]) == (0, 1)
