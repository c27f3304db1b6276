"""How often the 90 % intervals of the stroke volumes hold the truth, over realistic phantoms.

python benchmarks/volume_coverage.py [--phantoms 40] [--first-seed 1000]
"""

import argparse
from dataclasses import dataclass

import numpy as np
from scipy.stats import trim_mean
from tqdm import tqdm

from napari_perfusion_enkf import Settings, analyse, make_phantom, stroke_summary
from napari_perfusion_enkf.analysis.stroke_volumes import TMAX_LEVELS, Interval, StrokeSummary
from napari_perfusion_enkf.phantom.truth import Phantom

SHAPE = (3, 128, 128)


@dataclass(frozen=True)
class Trial:
    """Volumes in ml, by name."""

    modality: str
    truth: dict[str, float]
    estimate: dict[str, Interval]


def random_phantom(seed: int) -> Phantom:
    """Every fourth is DSC, every third moves, and every tenth is healthy."""
    rng, is_mr = np.random.default_rng(seed), seed % 4 == 3
    return make_phantom(
        realistic=True,
        shape=SHAPE,
        modality="MR" if is_mr else "CT",
        noise=rng.uniform(2, 4) if is_mr else rng.uniform(6, 12),
        interval=float(rng.choice([1.0, 1.5, 2.0])),
        duration=rng.uniform(45, 65),
        lesion=0 if seed % 10 == 0 else rng.uniform(0.6, 1.4),
        delay=rng.uniform(2, 9),
        residue=str(rng.choice(["gamma", "exponential", "linear"])),
        motion=1.5 * (seed % 3 == 0),
        seed=seed,
    )


def true_volumes(phantom: Phantom) -> dict[str, float]:
    """The summary's definitions, applied to the noise-free tissue."""
    flow, tmax = phantom.truth["cbf"], phantom.tmax_svd
    is_low = flow < Settings.core_fraction * trim_mean(flow[phantom.healthy], 0.1)
    is_late = tmax > Settings.tmax_threshold
    regions = {"Core": is_late & is_low, "Mismatch": is_late & ~is_low}
    regions |= {f"Tmax > {level} s": tmax > level for level in TMAX_LEVELS}
    voxel_ml = np.prod(phantom.series.spacing) / 1000
    return {name: float(region.sum() * voxel_ml) for name, region in regions.items()}


def stated_volumes(summary: StrokeSummary) -> dict[str, Interval]:
    levels = {f"Tmax > {level} s": ml for level, ml in summary.tmax_volumes.items()}
    return {"Core": summary.core, "Mismatch": summary.mismatch} | levels


def run_trial(seed: int) -> Trial:
    phantom = random_phantom(seed)
    summary = stroke_summary(analyse(phantom.series, quantities=["tmax_svd"]))
    return Trial(str(phantom.series.modality), true_volumes(phantom), stated_volumes(summary))


def table_row(name: str, trials: list[Trial]) -> str:
    truth = np.array([trial.truth[name] for trial in trials])
    value, low, high = np.array([list(vars(t.estimate[name]).values()) for t in trials]).T
    holds = (low <= truth) & (truth <= high)
    is_ct = np.array([trial.modality == "CT" for trial in trials])
    cells = (
        f"{np.mean(truth):.1f}",
        f"{np.median(value - truth):+.1f}",
        f"{np.median(high - low):.1f}",
        *(f"{holds[chosen].sum()} of {chosen.sum()}" for chosen in (is_ct, ~is_ct)),
    )
    return f"| {name} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--phantoms", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=1000, help="lower ones set the constants")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.phantoms)
    trials = [run_trial(seed) for seed in tqdm(seeds, disable=None)]
    print(
        "| Volume | Mean truth, ml | Median error, ml | Median width, ml "
        "| Holds the truth, CT | DSC |\n" + "| --- " * 6 + "|"
    )
    for name in trials[0].truth:
        print(table_row(name, trials))


if __name__ == "__main__":
    main()
