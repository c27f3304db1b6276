"""Every study in the results section of Zaspel's paper, through the public API.

python benchmarks/paper_studies.py --out DIR

The paper's voxel and slice are not published, so a grey-matter voxel and a slice of this
package's phantom stand in; they share its AIF, tissue values and residue function.
"""

import argparse
import json
import time
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline

from napari_perfusion_enkf import Settings, infer, make_phantom

FLOW, PLATEAU = 53, 3.74  # ml/100 ml/min and s
SETTINGS = Settings(model="paper", noise_variance=0.01, substeps=4, kernel_duration=49)
LAG, KERNEL, FLOW_AXIS = "lag (s)", "mean kernel (1/s)", "k(0) as flow (ml/100 ml/min)"

Numbers = dict[str, Any]


@cache
def voxel_curve(interval: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, AIF and the noise-free curve, each (t,), by the midpoint rule at 5 ms."""
    aif = make_phantom(interval=0.25, shape=(2, 64, 64)).series.aif
    spline, times = CubicSpline(aif.times, aif.values), np.arange(0, 49.01, interval)
    lags = np.arange(0.0025, 49, 0.005)
    inflow = np.where(times[:, None] > lags, spline(np.maximum(times[:, None] - lags, 0)), 0)
    kernel = FLOW / 6000 * np.exp(-np.maximum(lags - PLATEAU, 0))
    return times, spline(times), 0.005 * inflow @ kernel


def run_voxel(interval: float = 0.25, noise: np.ndarray | float = 0, **changes: Any) -> Any:
    times, aif, curve = voxel_curve(interval)
    return infer((curve + noise)[:, None], times, aif, settings=replace(SETTINGS, **changes))


def relative_error(values: np.ndarray, reference: np.ndarray) -> float:
    return float(np.linalg.norm(values - reference) / np.linalg.norm(reference))


def order(sizes: Any, errors: Any) -> float:
    """The slope on log-log axes."""
    return float(np.polyfit(np.log(sizes), np.log(errors), 1)[0])


def assimilation(figure: Figure) -> Numbers:
    axes, posterior = figure.subplots(), run_voxel()
    final, distance, flow_std = posterior.voxel(0).kernels.mean(0), {}, {}
    for seconds in (8.75, 10, 11.25, 12.5, 13.75, 15, 20, 49):
        voxel = posterior.after(int(4 * seconds) + 1).voxel(0)
        kernel = voxel.kernels.mean(0)
        axes.plot(voxel.lags, kernel, label=f"after {seconds} s")
        distance[seconds], flow_std[seconds] = relative_error(kernel, final), voxel.cbf.std
    axes.set(xlabel=LAG, ylabel=KERNEL)
    axes.legend()
    return {"distance to the final kernel": distance, "std of flow": flow_std}


def ensemble_size(
    figure: Figure, sizes: tuple[int, ...] = (20, 64, 128, 512, 2048, 4096), seeds: int = 5
) -> Numbers:
    left, right = figure.subplots(1, 2)
    overkill = run_voxel(ensemble_size=16_384, seed=seeds).voxel(0)
    reference, errors = overkill.kernels.mean(0), []
    for size in sizes:
        kernels = [
            run_voxel(ensemble_size=size, seed=s).voxel(0).kernels.mean(0) for s in range(seeds)
        ]
        errors.append(float(np.mean([relative_error(kernel, reference) for kernel in kernels])))
        left.plot(overkill.lags, kernels[0], label=f"{size} members", linewidth=1)
    left.plot(overkill.lags, reference, "k", label="16384 members")
    left.set(xlabel=LAG, ylabel=KERNEL)
    left.legend()
    right.loglog(sizes, errors, "o-", label="measured")
    right.loglog(sizes, errors[-1] * (sizes[-1] / np.array(sizes)) ** 0.5, ":", label="order 1/2")
    right.set(xlabel="members", ylabel="relative error")
    right.legend()
    return {
        "error": dict(zip(sizes, errors, strict=True)),
        "order from 64 up": -order(sizes[1:], errors[1:]),
    }


def substeps(figure: Figure) -> Numbers:
    """The kernel is folded back on the filter's own grid, and by an accurate quadrature."""
    left, right = figure.subplots(1, 2)
    times, aif, curve = voxel_curve(0.25)
    fine = np.arange(0.0025, 49, 0.005)
    inflow = np.where(
        times[:, None] > fine, CubicSpline(times, aif)(np.maximum(times[:, None] - fine, 0)), 0
    )
    counts, own, accurate = np.array([1, 2, 4, 8, 16]), [], []
    for count in counts:
        voxel = run_voxel(substeps=count).voxel(0)
        folded = 0.005 * inflow @ np.interp(fine, voxel.lags, voxel.kernels.mean(0))
        own.append(relative_error(voxel.fits.mean(0), curve))
        accurate.append(relative_error(folded, curve))
        left.plot(times, folded, label=f"s = {count}", linewidth=1)
    left.plot(times, curve, "k:", label="measured")
    left.set(xlabel="time (s)", ylabel="concentration (HU)")
    left.legend()
    right.loglog(0.25 / counts, accurate, "o-", label="accurate quadrature")
    right.loglog(0.25 / counts, own, "s-", label="the filter's own rule")
    right.loglog(0.25 / counts, accurate[0] / counts, ":", label="order 1")
    right.set(xlabel="sub-step (s)", ylabel="relative error")
    right.legend()
    return {
        "error, accurate quadrature": accurate,
        "order, accurate quadrature": order(1 / counts, accurate),
        "error, own rule": own,
        "order, own rule": order(1 / counts, own),
    }


def correlation_length(figure: Figure) -> Numbers:
    axes, roughness, flows = figure.subplots(), {}, {}
    for length in (0.125, 0.5, 2):
        voxel = run_voxel(correlation_length=length).voxel(0)
        kernel = voxel.kernels.mean(0)
        axes.plot(voxel.lags, kernel, label=f"{length} s", linewidth=1)
        roughness[length] = float(np.abs(np.diff(kernel)).sum() / (FLOW / 6000))
        flows[length] = voxel.cbf.mean
    axes.set(xlabel=LAG, ylabel=KERNEL)
    axes.legend(title="correlation length")
    return {"total variation over the true kernel's": roughness, "flow": flows}


def frame_interval(figure: Figure) -> Numbers:
    axes, flows, found = figure.subplots(), np.linspace(25, 75, 200), {}
    for interval in (1, 0.5, 0.25, 0.125):
        cbf = run_voxel(interval, substeps=int(interval / 0.0625)).voxel(0).cbf
        axes.plot(flows, cbf.density(flows), label=f"{interval} s")
        found[interval] = {"mean": cbf.mean, "std": cbf.std}
    axes.axvline(FLOW, color="k", linestyle=":", label="truth")
    axes.set(xlabel=FLOW_AXIS, ylabel="density")
    axes.legend(title="frame interval")
    return {"flow": found}


def noise_levels(figure: Figure) -> Numbers:
    panels, flows, found = figure.subplots(2, 3).ravel(), np.linspace(-20, 100, 200), {}
    times, _, curve = voxel_curve(0.25)
    levels = {-10: 10_000, -8: 10_000, -6: 10_000, -4: 60_000, -2: 100_000}
    for axes, (power, members) in zip(panels, levels.items(), strict=False):
        variance = 100 * 2.0**power
        noise = np.random.default_rng(-power).normal(0, variance**0.5, len(times))
        voxel = run_voxel(noise=noise, noise_variance=variance, ensemble_size=members).voxel(0)
        axes.plot(times, voxel.measured, color="silver", linewidth=0.7)
        axes.plot(times, voxel.fits.mean(0))
        axes.set(title=f"variance {variance:.3g}", xlabel="time (s)", ylabel="HU")
        panels[-1].plot(flows, voxel.cbf.density(flows), label=f"{variance:.3g}")
        error = relative_error(voxel.fits.mean(0), curve)
        found[variance] = {"mean": voxel.cbf.mean, "std": voxel.cbf.std, "error of the fit": error}
    panels[-1].axvline(FLOW, color="k", linestyle=":")
    panels[-1].set(xlabel=FLOW_AXIS, ylabel="density")
    panels[-1].legend(fontsize="x-small")
    return {"flow": found}


def full_slice(figure: Figure, size: int = 256) -> Numbers:
    phantom, z = make_phantom(noise=0, shape=(8, size, size)), 4
    frames, truth, mask = (
        np.asarray(phantom.series.data[:, z]),
        np.asarray(phantom.truth["cbf"][z]),
        phantom.tissue[z],
    )
    curves = frames - frames[0] + np.random.default_rng(0).normal(0, 1.25, frames.shape)
    found = {}
    for model, row in zip(("paper", "adaptive"), figure.subplots(2, 5), strict=True):
        settings = Settings(model=model, noise_variance=1.5625)
        cbf = infer(curves, phantom.series.times, phantom.series.aif, mask, settings).cbf
        maps = {
            "truth": (np.where(mask, truth, np.nan), 70),
            f"{model}: mean": (cbf.mean, 70),
            "P(p < 10)": (cbf.probability(high=10), 1),
            "P(20 <= p < 40)": (cbf.probability(20, 40), 1),
            "P(p >= 50)": (cbf.probability(low=50), 1),
        }
        for axes, (title, (values, top)) in zip(row, maps.items(), strict=True):
            image = axes.imshow(values, vmin=0, vmax=top, cmap="viridis" if top > 1 else "cividis")
            figure.colorbar(image, orientation="horizontal", shrink=0.8)
            axes.set_title(title, fontsize="medium")
            axes.set_axis_off()
        mean, true, low = cbf.mean[mask], truth[mask], maps["P(p < 10)"][0][mask]
        found[model] = {
            "correlation": float(np.corrcoef(mean, true)[0, 1]),
            "RMSE": float(np.sqrt(np.mean((mean - true) ** 2))),
            "mean over true mean": float(mean.mean() / true.mean()),
            "mean P(p < 10) where true": float(low[true < 10].mean()),
            "mean P(p < 10) where false": float(low[true >= 10].mean()),
        }
    return found


STUDIES = (
    assimilation,
    ensemble_size,
    substeps,
    correlation_length,
    frame_interval,
    noise_levels,
    full_slice,
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    numbers, start = {}, time.perf_counter()
    for number, study in enumerate(STUDIES, 1):
        name, figure = f"{number}_{study.__name__}", Figure(figsize=(10, 5.8), layout="constrained")
        numbers[name] = json.loads(
            json.dumps(study(figure)), parse_float=lambda x: float(f"{float(x):.3g}")
        )
        figure.savefig(out / f"{name}.png", dpi=100)
        print(name, numbers[name], flush=True)
    (out / "numbers.json").write_text(json.dumps(numbers, indent=2) + "\n")
    print(f"Done in {time.perf_counter() - start:.0f} s; the true flow of the voxel is {FLOW}.")


if __name__ == "__main__":
    main()
