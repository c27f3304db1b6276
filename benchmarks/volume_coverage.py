"""How often the 90 % intervals of the stroke volumes hold the truth, over simulated phantoms.

python benchmarks/volume_coverage.py [--phantoms 120] [--first-seed 1000]
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.stats import trim_mean
from tqdm import tqdm

from napari_perfusion_enkf import Series, Settings, analyse, make_phantom, stroke_summary
from napari_perfusion_enkf.analysis.stroke import Interval
from napari_perfusion_enkf.phantom.anatomy import make_labels, with_lesions
from napari_perfusion_enkf.phantom.curves import RESIDUES
from napari_perfusion_enkf.study.result import Result

SHAPE = (2, 128, 128)
RINGS = 6
NOISES = (1.25, 2.5, 5.0)  # HU
VOLUMES = ("core", "hypoperfusion", "mismatch")


@dataclass(frozen=True)
class Case:
    noise: float
    residue: str
    delay: float
    automatic_aif: bool
    graded: bool


@dataclass(frozen=True)
class Trial:
    """`independent` is the half width in ml that independent voxel errors would give."""

    case: Case
    truth: dict[str, float]
    estimate: dict[str, Interval]
    independent: dict[str, float]


def random_study(seed: int) -> tuple[Case, Series, np.ndarray, np.ndarray]:
    """A lesion of any place and size, and the true flow and Tmax (n,) of all tissue.

    The bolus reaches it 2 to 12 s late: all of it, or if `graded` its centre, and its rim sooner.
    """
    rng = np.random.default_rng(seed)
    case = Case(
        noise=float(rng.choice(NOISES)),
        residue=str(rng.choice(list(RESIDUES))),
        delay=rng.uniform(2, 12),
        automatic_aif=bool(rng.integers(2)),
        graded=seed % 4 > 1,
    )
    y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in SHAPE[1:]), indexing="ij")
    centre = rng.uniform(-0.35, 0.35), rng.choice([-1, 1]) * rng.uniform(0.25, 0.4)
    reach = rng.uniform(0.2, 0.5), rng.uniform(0.15, 0.3)
    radius = np.hypot((y - centre[0]) / reach[0], (x - centre[1]) / reach[1])
    painted = np.broadcast_to((radius < 1) * 1 + (radius < rng.uniform(0.2, 0.8)), SHAPE)
    simulate = partial(
        make_phantom,
        labels=with_lesions(make_labels(SHAPE, lesions=False), painted),
        noise=case.noise,
        residue=case.residue,
        interval=float(rng.choice([1.0, 1.5, 2.0])),
        seed=seed,
    )
    phantom = simulate(delay=case.delay)
    data, tmax = np.asarray(phantom.series.data), phantom.truth["tmax"]
    for share in np.arange(1, RINGS if case.graded else 1) / RINGS:
        ring, outside = simulate(delay=case.delay * (1 - 0.75 * share)), radius**2 > share
        data = np.where(outside, np.asarray(ring.series.data), data)
        tmax = np.where(outside, ring.truth["tmax"], tmax)
    aif = None if case.automatic_aif else phantom.series.aif
    series = replace(phantom.series, data=data, aif=aif)
    return case, series, phantom.truth["cbf"][phantom.tissue], tmax[phantom.tissue]


def true_volumes(flow: np.ndarray, tmax: np.ndarray, result: Result) -> dict[str, float]:
    """The summary's definitions, applied to the truth."""
    normal_flow = trim_mean(flow[tmax <= 4], 0.1)
    core = np.sum(flow < result.settings.core_fraction * normal_flow) * result.voxel_ml
    late = np.sum(tmax > result.settings.tmax_threshold) * result.voxel_ml
    return {"core": float(core), "hypoperfusion": float(late), "mismatch": float(late - core)}


def run_trial(seed: int) -> Trial:
    case, series, flow, tmax = random_study(seed)
    result = analyse(series, Settings(motion_correction=False), quantities=["tmax"])
    summary = stroke_summary(result)
    variances = [np.nansum(p * (1 - p)) for p in summary.maps.values()]
    half_widths = 1.645 * np.sqrt([*variances, sum(variances)]) * result.voxel_ml
    return Trial(
        case,
        true_volumes(flow, tmax, result),
        {name: getattr(summary, name) for name in VOLUMES},
        dict(zip(VOLUMES, half_widths, strict=True)),
    )


def table_row(label: str, name: str, trials: list[Trial]) -> str:
    truth = np.array([trial.truth[name] for trial in trials])
    value, low, high = np.array([list(vars(t.estimate[name]).values()) for t in trials]).T
    independent = np.array([trial.independent[name] for trial in trials])
    cells = (
        f"{np.mean((low <= truth) & (truth <= high)):.0%}",
        f"{np.mean(np.abs(value - truth) <= independent):.0%}",
        f"{np.mean(truth):.1f}",
        f"{np.median(value - truth):+.1f}",
        f"{np.median(high - low):.1f}",
    )
    return f"| {name} | {label} | {len(trials)} | {' | '.join(cells)} |"


def print_table(trials: list[Trial]) -> None:
    groups: dict[str, Callable[[Case], bool]] = {"all": lambda case: True}
    groups |= {f"{noise:g} HU": lambda case, noise=noise: case.noise == noise for noise in NOISES}
    groups |= {f"{r} residue": lambda case, r=r: case.residue == r for r in RESIDUES}
    groups["automatic AIF"] = lambda case: case.automatic_aif
    groups["graded delay"] = lambda case: case.graded
    groups["even delay"] = lambda case: not case.graded
    groups["even delay, 5 to 7 s"] = lambda case: not case.graded and 5 <= case.delay <= 7
    print(
        "| Volume | Phantoms | Count | Coverage | If independent | Mean truth, ml "
        "| Median error, ml | Median width, ml |\n" + "| --- " * 8 + "|"
    )
    for name in VOLUMES:
        for label, belongs in groups.items():
            if chosen := [trial for trial in trials if belongs(trial.case)]:
                print(table_row(label, name, chosen))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--phantoms", type=int, default=120)
    parser.add_argument("--first-seed", type=int, default=1000, help="below 1000 was calibrated on")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.phantoms)
    print_table([run_trial(seed) for seed in tqdm(seeds, disable=None)])


if __name__ == "__main__":
    main()
