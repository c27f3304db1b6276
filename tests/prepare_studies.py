"""Small phantom studies as a scanner would deliver them, for the tests of the preparation."""

from dataclasses import replace
from functools import cache

import numpy as np

from napari_perfusion_enkf import Settings, make_phantom
from napari_perfusion_enkf.core.progress import finish
from napari_perfusion_enkf.prepare.steps import prepare

SMALL = (2, 72, 72)
FRAMES_BEFORE_BOLUS = 8


@cache
def _study(**options):
    phantom = make_phantom(**{"shape": SMALL, **options})
    return phantom, phantom.series.data.compute()


def study(**options):
    """The phantom, and its series without an AIF and with data that the test may change."""
    phantom, data = _study(**options)
    return phantom, replace(phantom.series, data=data.copy(), aif=None)


def scan(**options):
    """The same with partial volume, small vessels and a scanner's noise."""
    return study(**{"realistic": True, "shape": (4, 112, 112), "interval": 1.5, **options})


def prepared(series, *, aif=None, mask=None, earlier=None, motion_correction=False, **settings):
    settings = Settings(motion_correction=motion_correction, **settings)
    return finish(prepare(series, settings, aif=aif, mask=mask, earlier=earlier))


def frames_of(series, chosen):
    times = series.times[chosen]
    return replace(series, data=series.data[chosen], times=times - times[0])


def aif_error(result, phantom, shift=0.0):
    """The largest difference from the true AIF, as a share of its peak."""
    truth = phantom.series.aif
    expected = np.interp(result.aif.times + shift, truth.times, truth.values)
    return np.abs(result.aif.values - expected).max() / truth.values.max()


def warns(result, words):
    return any(words in warning for warning in result.warnings)
