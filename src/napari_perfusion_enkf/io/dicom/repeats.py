"""Images that share a position and a time: copies, to be dropped, or echoes, to choose from."""

import hashlib
from collections.abc import Hashable

import numpy as np

from ...core.errors import InputError
from ..spool import Spool
from .geometry import by_position
from .grouping import group_by, instant, moment
from .image import Image
from .timing import VOLUME_COUNTERS

Columns = list[list[Image]]  # the images at each slice position


def split_echoes(images: list[Image]) -> tuple[list[Columns], int]:
    """The images of each echo without copies, and the number of copies."""
    by_echo = sorted(group_by(images, lambda image: image.echo), key=lambda same: same[0].echo)
    echoes, spool = [], Spool()
    for same_echo in by_echo:
        columns = [_without_copies(column, spool) for column in by_position(same_echo)]
        echoes += _unlabelled_echoes(columns)
    return echoes, len(images) - sum(len(column) for echo in echoes for column in echo)


def _without_copies(column: list[Image], spool: Spool) -> list[Image]:
    """Anonymisers may equalise UIDs or times, so a copy must also have the same pixels."""
    suspects = group_by(column, instant)
    if len(suspects) == 1:
        suspects = group_by(column, moment)
    kept = []
    for tied in suspects:
        if len(suspects) > 1:  # the headers vary, so identical ones need no look at the pixels
            tied = [
                same[0] for same in group_by(tied, lambda image: (_address(image), moment(image)))
            ]
        if len(tied) > 1:
            tied = [same[0] for same in group_by(tied, lambda image: _fingerprint(image, spool))]
        kept += tied
    return kept


def _address(image: Image) -> Hashable:
    return image.uid, image.plane.frame


def _fingerprint(image: Image, spool: Spool) -> Hashable:
    try:
        return hashlib.sha256(image.plane.read(spool).tobytes()).digest()
    except InputError:
        return image  # unlike any other; the fault is reported when its series is opened


def _unlabelled_echoes(columns: Columns) -> list[Columns]:
    """Some GE sequences give all echoes one EchoTime: then every instant has equally many."""
    instants = [group_by(column, instant) for column in columns]
    sizes = {len(tied) for column in instants for tied in column}
    first, count = columns[0][0], max(sizes)
    if len(sizes) > 1 or count == 1 or len(instants[0]) == 1 or first.kind.modality != "MR":
        return [columns]
    if first.repetition and _step(instants[0]) > (count - 0.5) * first.repetition:
        return [columns]  # stamps too coarse to tell frames apart, not echoes
    for column in instants:
        for tied in column:
            tied.sort(key=lambda image: image.counters.get("InstanceNumber", 0))
    return [[[tied[echo] for tied in column] for column in instants] for echo in range(count)]


def _step(instants: list[list[Image]]) -> float:
    """Seconds between instants; 0 if a counter of volumes tells them apart."""
    images = [tied[0] for tied in instants]
    if len({tuple(map(image.counters.get, VOLUME_COUNTERS)) for image in images}) == len(images):
        return 0.0
    steps = (
        np.median(np.diff(sorted(image.stamps.get(name, 0) for image in images)))
        for name in images[0].stamps
    )
    return float(max(steps, default=0))
