"""A simulated perfusion study of a head with a stroke, and the truth behind it."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from numbers import Integral, Real
from typing import Literal
from uuid import uuid4

import dask.array as da
import numpy as np

from ..core.curve import Curve
from ..core.errors import InputError
from ..core.series import Series
from . import anatomy, curves, scanner


@dataclass(frozen=True, eq=False)
class Phantom:
    """A simulated study.

    Attributes
    ----------
    series
        The scan, with the true arterial input as its `aif`.
    labels
        (z, y, x) tissue classes, see `anatomy.Label`.
    delay
        Seconds by which the bolus reaches the lesions late.
    motion
        (t, 6) place of the head: mm along (z, y, x), then degrees about them.
    """

    series: Series
    labels: np.ndarray = field(repr=False)
    delay: float
    motion: np.ndarray = field(repr=False)

    @cached_property
    def tissue(self) -> np.ndarray:
        """(z, y, x) bool: grey and white matter, the lesions included."""
        return np.isin(np.arange(len(anatomy.Label)), anatomy.GREYS + anatomy.WHITES)[self.labels]

    @cached_property
    def truth(self) -> dict[str, np.ndarray]:
        """The (z, y, x) float32 maps "cbf", "cbv", "mtt" and "tmax"; 0 outside `tissue`."""
        steps = anatomy.make_texture(self.labels.shape) + anatomy.TEXTURE_STEPS
        tables = curves.truth_tables(self.delay)
        return {name: table.astype("f4")[self.labels, steps] for name, table in tables.items()}


def make_phantom(
    *,
    noise: float = 1.25,
    interval: float = 1.0,
    delay: float = 0.0,
    residue: str = "paper",
    shape: tuple[int, int, int] = anatomy.DEFAULT_SHAPE,
    labels: np.ndarray | None = None,
    motion: float = 0.0,
    artery_fraction: float = 1.0,
    modality: Literal["CT", "MR"] = "CT",
    seed: int = 0,
) -> Phantom:
    """Simulate 49 s of a bolus passing through a head. Images are made when they are read.

    Parameters
    ----------
    noise
        Standard deviation in HU. MR gets the noise that hides as much contrast in grey matter.
    interval
        Seconds between frames.
    delay
        Seconds by which the bolus reaches the lesions late.
    residue
        Shape of the residue function: "paper", "exponential", "linear" or "box".
    shape
        (z, y, x) voxels, up to (320, 512, 512). The field of view stays 224 mm.
    labels
        (z, y, x) tissue classes in place of the standard ones; their shape replaces `shape`.
    motion
        The head's longest shift in mm, and its largest turn in degrees.
    artery_fraction
        Share of an artery voxel that is blood; below 1 it imitates partial volume.
    modality
        "CT" gives HU, "MR" the signal of dynamic susceptibility contrast.
    seed
        Fixes the noise and the motion.
    """
    _check_range("noise", noise, 0, 1000)
    _check_range("interval", interval, 0.05, 10)
    _check_range("delay", delay, 0, 30)
    _check_range("motion", motion, 0, 20)
    _check_range("artery_fraction", artery_fraction, 0, 1)
    if residue not in curves.RESIDUES:
        raise InputError(f"residue must be one of {tuple(curves.RESIDUES)}, not {residue!r}.")
    if modality not in ("CT", "MR"):
        raise InputError(f"modality must be 'CT' or 'MR', not {modality!r}.")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r}.")
    labels = anatomy.make_labels(shape) if labels is None else _checked_labels(labels)

    is_mr = modality == "MR"
    times = interval * np.arange(int(curves.DURATION / interval + 1e-9) + 1)
    enhancement = curves.enhancement_table(times, delay, residue, artery_fraction)
    machine = scanner.Scanner(
        labels=labels,
        texture=anatomy.make_texture(labels.shape),
        values=scanner.value_table(enhancement, modality),
        path=scanner.head_path(times, motion, seed, in_plane=len(labels) == 1),
        noise=float(noise) * (scanner.SIGNAL_PER_HU if is_mr else 1),
        magnitude=is_mr,
        seed=seed,
    )
    series = Series(
        data=_lazy_images(machine),
        times=times,
        affine=anatomy.grid_affine(labels.shape),
        modality=modality,
        echo_time=scanner.ECHO_TIME if is_mr else None,
        aif=Curve(times, curves.arterial_curve(times) * (scanner.RELAXIVITY if is_mr else 1)),
    )
    return Phantom(series, labels, delay, machine.path)


def _lazy_images(machine: scanner.Scanner) -> da.Array:
    slices, rows, columns = machine.labels.shape
    return da.map_blocks(
        partial(_image_block, machine),
        chunks=((1,) * len(machine.values), (1,) * slices, (rows,), (columns,)),
        meta=np.empty((0, 0, 0, 0), np.float32),
        name=f"phantom-{uuid4().hex}",
    )


def _image_block(machine: scanner.Scanner, block_id: tuple[int, ...]) -> np.ndarray:
    return machine.image(*block_id[:2])[None, None]


def _check_range(name: str, value: object, low: float, high: float) -> None:
    if not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{name} must be a number from {low} to {high}, not {value!r}.")


def _checked_labels(labels: np.ndarray) -> np.ndarray:
    labels = np.asarray(labels)
    if not np.isin(labels, list(anatomy.Label)).all():
        raise InputError(f"Phantom labels are whole numbers from 0 to {max(anatomy.Label):d}.")
    return labels.astype(np.uint8)
