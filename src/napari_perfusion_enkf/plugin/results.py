"""Showing a result: after a run, after a rerun, and one map at a time."""

from collections.abc import Collection
from typing import Any

from .pictures import FLOW, LESIONS, REGIONS, SERIES, catalogue, opening_pictures, series_picture
from .study import Study, tag_of
from .workspace import Workspace

_NOT_FROM_A_RUN = {SERIES, REGIONS, LESIONS}


def show_result(
    workspace: Workspace, study: Study, result: Any, keep: Collection[Any] = ()
) -> None:
    """Bring the study's layers in line with `result`. The layers in `keep` stay as they are."""
    layers, pictures = workspace.layers, catalogue(study, result)
    present = layers.of(study)
    if SERIES not in present:
        layers.put(study, series_picture(study), visible=study is workspace.study)
    kept = {tag.role for tag in map(tag_of, keep) if tag and tag.study is study}
    from_runs = present.keys() - _NOT_FROM_A_RUN
    layers.remove(study, from_runs - pictures.keys() - kept)
    for role, picture in pictures.items():
        if role == FLOW or (role in present and role not in kept):
            layers.put(study, picture)
    if study is workspace.study and not layers.in_view(study) & result.maps.keys():
        layers.show_only(study, [FLOW])


def add_usual_layers(workspace: Workspace, study: Study) -> None:
    """Add the hidden layers that every finished run gets, and bring back deleted ones."""
    workspace.layers.add_gradually(study, opening_pictures(study)[1:])


def show_roles(workspace: Workspace, roles: Collection[str], side_by_side: bool = False) -> None:
    """Show these of the current study's pictures alone, adding any that has no layer."""
    study = workspace.study
    if study is None:
        return
    present = workspace.layers.of(study)
    if study.series is not None and SERIES not in present:
        workspace.layers.put(study, series_picture(study))
    if missing := [role for role in roles if role not in present]:
        pictures = catalogue(study, study.result or study.saved)
        for role in filter(pictures.__contains__, missing):
            workspace.layers.put(study, pictures[role])
    workspace.layers.show_only(study, roles, side_by_side)
