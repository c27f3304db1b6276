"""The automatic AIF against the true one, on scanner-grade phantoms. Prints a Markdown table."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares

from napari_perfusion_enkf import Settings
from napari_perfusion_enkf.core.curve import Curve
from napari_perfusion_enkf.core.progress import finish
from napari_perfusion_enkf.phantom.samples import ct_sample, dsc_sample
from napari_perfusion_enkf.prepare.steps import prepare

SEEDS = range(4)
FIRST_PASS = 14.0  # s after the peak


def against_truth(aif: Curve, truth: Curve) -> np.ndarray:
    """The ratio of areas, the delay in s and the relative widening of the first pass."""
    spline, centre = CubicSpline(truth.times, truth.values), truth.times[truth.values.argmax()]

    def misfit(change: np.ndarray) -> np.ndarray:
        area, delay, widening = change
        times = centre + (aif.times - centre - delay) / (1 + widening)
        expected = area / (1 + widening) * spline(times.clip(0))
        return (expected - aif.values)[aif.times < centre + FIRST_PASS]

    return least_squares(misfit, [aif.values.max() / truth.values.max(), 0, 0]).x


def main() -> None:
    print("| Study | Delay (s) | Width (%) | Area (%) | Tissue kept (%) |\n" + "| --- " * 5 + "|")
    for name, sample in (("CT", ct_sample), ("DSC", dsc_sample)):
        for motion in (0, 2):
            errors, stated, kept = [], [], []
            for seed in SEEDS:
                phantom = sample(motion=motion, seed=seed)
                prepared = finish(prepare(phantom.series, Settings()))
                error = prepared.aif_error
                assert error is not None
                errors.append(against_truth(prepared.aif, phantom.aif) - (1, 0, 0))
                stated.append((error.scale, error.timing, error.width))
                kept.append(prepared.mask[phantom.pure].mean())
            (area, delay, width), own = np.sqrt(np.mean(np.square([errors, stated]), axis=1))
            scale = f"{100 * area:.1f} ({100 * own[0]:.1f})" if name == "CT" else "relative"
            print(
                f"| {name}, {'moving' if motion else 'still'} | {delay:.2f} ({own[1]:.2f}) | "
                f"{100 * width:.1f} ({100 * own[2]:.1f}) | {scale} | {100 * min(kept):.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
