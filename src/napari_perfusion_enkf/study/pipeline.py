"""A whole study: prepare it, learn the model, then filter it as one dask task per slice."""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed, delayed

from ..core.curve import Curve
from ..core.errors import InputError
from ..core.progress import Progress, Steps, finish
from ..core.series import Series
from ..core.settings import UNITS, Settings
from ..core.volumes import blank_volumes, put_slice
from ..inference.compiled import needs_compiling
from ..inference.learn import learn
from ..inference.model import Model
from ..inference.scan import Scan
from ..parallel.tasks import Workers, in_background, open_workers
from ..parallel.threads import serial_blas, thread_count
from ..prepare.steps import prepare
from .maps import map_names, quantity_maps
from .result import Result
from .sources import SliceSource, scan_of
from .stroke_maps import StrokeThresholds, find_normal_flow

_FILTERING = "Filtering"
_POOR_MISFIT = 2.0
_POOR_SHARE = 0.1


@dataclass(frozen=True, kw_only=True)
class Started(Progress):
    """The result that will be returned. Its maps are still NaN, and fill as slices finish."""

    result: Result


@dataclass(frozen=True, kw_only=True)
class SliceDone(Progress):
    """The (y, x) maps of slice `z`, which the result now holds too."""

    z: int
    maps: dict[str, np.ndarray]


def analyse(
    series: Series,
    settings: Settings | None = None,
    *,
    aif: Curve | np.ndarray | None = None,
    mask: np.ndarray | None = None,
    slices: Sequence[int] | None = None,
    quantities: Sequence[str] | None = None,
    scheduler: Any = None,
    progress: Callable[[Progress], object] | None = None,
) -> Result:
    """Turn a perfusion series into maps with uncertainty.

    Parameters
    ----------
    aif
        (t,) concentration at `series.times`, a curve with its own times, or a (z, y, x) mask of
        arterial voxels. None takes the study's own, or else finds one.
    mask
        (z, y, x), or (y, x) for every slice. None finds the brain.
    slices
        The slices to filter; None takes all. Their maps are the same either way.
    quantities
        Which of "cbf", "cbv", "mtt", "tmax" and "delay" get maps. Flow always does, and "tmax"
        brings the stroke maps. None takes all, but only flow and volume for the paper's model.
    scheduler
        A dask.distributed address, cluster or Client. None takes the active Client, if there is
        one, and else this process's threads.
    progress
        Called often with the `stage` and how much of it is `done` of its `total`.

    Raises
    ------
    InputError
        If the study cannot be analysed; the message says why.
    """
    steps = analysis_steps(
        series,
        settings,
        aif=aif,
        mask=mask,
        slices=slices,
        quantities=quantities,
        scheduler=scheduler,
    )
    return finish(steps, progress)


def analysis_steps(
    series: Series,
    settings: Settings | None = None,
    *,
    aif: Curve | np.ndarray | None = None,
    mask: np.ndarray | None = None,
    slices: Sequence[int] | None = None,
    quantities: Sequence[str] | None = None,
    first_slice: int | None = None,
    scheduler: Any = None,
) -> Steps[Result]:
    """`analyse` as a generator that can be closed. Slices finish outwards from `first_slice`."""
    settings = settings or Settings()
    quantities = checked_quantities(quantities, settings)
    slices = checked_slices(slices, series)
    if aif is not None and not isinstance(aif, Curve) and np.ndim(aif) == 1:
        aif = Curve(series.times, aif)
    threads = thread_count(settings.threads)
    with open_workers(scheduler, threads) as workers, serial_blas():
        preparing = prepare(series, settings, aif=aif, mask=mask)
        prepared = yield from in_background(preparing, Progress("Reading"))
        if not any(prepared.mask[z].any() for z in slices):
            raise InputError("The mask is empty on the chosen slices. Choose others.")
        scan = scan_of(series, prepared, threads)
        result = Result(
            series=series,
            settings=settings,
            prepared=prepared,
            scan=scan,
            model=(yield from _learn(scan, settings)),
            maps={},
            quantities=quantities,
            slices=slices,
            normal_flow=None,
            given_aif=aif,
            given_mask=mask,
            warnings=tuple(dict.fromkeys([*series.warnings, *prepared.warnings])),
        )
        if "tmax" in quantities:
            result.normal_flow = yield from find_normal_flow(result)
            if result.normal_flow is None:
                result.warnings += ("No tissue has a normal flow, so there are no stroke maps.",)
        names = map_names(quantities, settings, stroke=result.normal_flow is not None)
        result.maps = yield from blank_volumes(names, scan.shape)
        order = sorted(result.filled_slices, key=lambda z: abs(z - (first_slice or 0)))
        yield from _fill(result, workers, order)
    return result


def default_quantities(settings: Settings) -> tuple[str, ...]:
    """The paper's model needs members per voxel for MTT and Tmax, so those wait to be asked for."""
    return ("cbf", "cbv") if settings.model == "paper" else tuple(UNITS)


def checked_quantities(names: Sequence[str] | None, settings: Settings) -> tuple[str, ...]:
    if names is None:
        return default_quantities(settings)
    names = [names] if isinstance(names, str) else names
    offered = [name for name in UNITS if name != "delay" or settings.model == "adaptive"]
    for name in names:
        if name not in offered:
            raise InputError(
                f"The {settings.model} model gives {', '.join(offered)}, but not {name!r}."
            )
    return tuple(name for name in offered if name == "cbf" or name in names)


def checked_slices(slices: Sequence[int] | None, series: Series) -> tuple[int, ...]:
    count = series.data.shape[1]
    if slices is None:
        return tuple(range(count))
    try:
        chosen = sorted({operator.index(z) for z in slices})
    except TypeError:
        raise InputError(f"slices must be a list of whole numbers, not {slices!r}.") from None
    outside = [z for z in chosen if not 0 <= z < count]
    if outside or not chosen:
        fault = f"slice {outside[0]} is not among them" if outside else "none was chosen"
        raise InputError(f"The study has slices 0 to {count - 1}; {fault}.")
    return tuple(chosen)


def _learn(scan: Scan, settings: Settings) -> Steps[Model]:
    """Learning is the first to call compiled loops, so that is when a new installation pauses."""
    is_first_run = needs_compiling()
    first = Progress("Compiling (first run only)" if is_first_run else "Sampling the scan")
    return in_background(learn(scan, settings), first, keep_stage=is_first_run)


def _slice_tasks(
    result: Result, order: Sequence[int], threads: int
) -> Iterator[tuple[int, Delayed]]:
    prepared, settings = result.prepared, result.settings
    thresholds = None
    if result.normal_flow is not None:
        core_flow = settings.core_fraction * result.normal_flow
        thresholds = StrokeThresholds(core_flow, settings.tmax_threshold)
    model = delayed(result.model, traverse=False)  # one key, so a worker keeps what it has cached
    for z in order:
        task = partial(
            _slice_maps,
            source=SliceSource.of(prepared, result.scan, z),
            vessels=prepared.vessels[z],
            quantities=result.quantities,
            thresholds=thresholds,
            threads=threads,
        )
        yield z, delayed(task, name="slice_maps", traverse=False)(model)


def _slice_maps(
    model: Model,
    *,
    source: SliceSource,
    vessels: np.ndarray,
    quantities: Sequence[str],
    thresholds: StrokeThresholds | None,
    threads: int,
) -> dict[str, np.ndarray]:
    posterior = source.posterior(model, threads)
    maps = quantity_maps(posterior, quantities, model.settings)
    if thresholds is not None:
        maps |= thresholds.maps(posterior, vessels)
    return maps | {"misfit": posterior.misfit, "noise_std": posterior.noise_std}


def _fill(result: Result, workers: Workers, order: Sequence[int]) -> Steps[None]:
    total = len(order)
    yield Started(_FILTERING, 0, total, result=result)
    threads = max(1, workers.capacity() // total) if workers.is_local else 1
    done = filtered = poorly_fitted = 0
    with closing(workers.run(_slice_tasks(result, order, threads))) as finished_tasks:
        for finished in finished_tasks:
            if finished is None:
                stage = _FILTERING if workers.capacity() else "Waiting for a dask worker"
                yield Progress(stage, done, total)
                continue
            z, maps = finished
            for name, values in maps.items():
                put_slice(result.maps[name], z, values)
            done += 1
            filtered += int(np.count_nonzero(result.mask[z]))
            poorly_fitted += int(np.count_nonzero(maps["misfit"] > _POOR_MISFIT))
            yield SliceDone(_FILTERING, done, total, z=z, maps=maps)
    if poorly_fitted > _POOR_SHARE * filtered:
        result.warnings += (
            f"The model fits poorly (misfit above {_POOR_MISFIT:g}) in "
            f"{poorly_fitted / filtered:.0%} of the voxels, whose intervals may be too narrow. "
            "Look at the misfit map, the AIF and the motion.",
        )
