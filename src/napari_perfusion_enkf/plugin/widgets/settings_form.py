"""A control for every field of `Settings`, with its unit and its help."""

from dataclasses import fields
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, LineEdit

from ...core.settings import FLOW_DEFINITIONS, MODELS, Settings
from ...core.settings_text import parse_ranges, setting_help, setting_text
from .parts import form, parse_number

_COMMON = {
    "model": "Model",
    "flow_ranges": "Flow ranges",
    "motion_correction": "Correct motion",
    "venous_scaling": "Scale the AIF to a vein (CT)",
    "leakage_correction": "Correct leakage (DSC)",
    "baseline_frames": "Baseline frames",
    "noise_variance": "Noise variance",
    "density": "Density (g/ml)",
    "haematocrit_factor": "Haematocrit factor",
    "core_fraction": "Core fraction",
    "tmax_threshold": "Tmax threshold (s)",
    "target_core_ml": "Target: core under (ml)",
    "target_ratio": "Target: ratio from",
    "target_mismatch_ml": "Target: mismatch from (ml)",
    "second_opinion": "Add SVD maps",
    "substeps": "Sub-steps",
    "seed": "Seed",
    "threads": "Threads",
}
_OF_MODEL = {
    "adaptive": {"spatial": "Learn from neighbouring voxels"},
    "paper": {
        "ensemble_size": "Ensemble size",
        "alpha": "Alpha (1/s³)",
        "correlation_length": "Correlation length (s)",
        "sigma_0": "Sigma 0",
        "kernel_duration": "Kernel duration (s)",
        "flow_definition": "Flow definition",
    },
}
_LABELS = _COMMON | _OF_MODEL["adaptive"] | _OF_MODEL["paper"]
_CHOICES = {"model": MODELS, "flow_definition": FLOW_DEFINITIONS}
_RANGES_TIP = "Each range gives a probability map. Write low:high in ml/100 ml/min, as in :10,20:40"


class SettingsForm:
    """Numbers are typed rather than spun, so that a loaded setting keeps every digit."""

    def __init__(self) -> None:
        self.controls = {field.name: _control(field.name) for field in fields(Settings)}
        self.container = form(*(self.controls[name] for name in _LABELS))
        self.controls["model"].changed.connect(self._show_model)
        self.load(Settings())

    def settings(self) -> Settings:
        """Raises InputError for a value that cannot be used. An empty field is the default."""
        values = {name: _value(name, control) for name, control in self.controls.items()}
        return Settings(**{name: value for name, value in values.items() if value is not None})

    def load(self, settings: Settings) -> None:
        for name, control in self.controls.items():
            value = getattr(settings, name)
            control.value = _text(value) if isinstance(control, LineEdit) else value
        self._show_model()

    def _show_model(self) -> None:
        for model, names in _OF_MODEL.items():
            for name in names:
                self.controls[name].visible = model == self.controls["model"].value


def _control(name: str) -> Any:
    default = getattr(Settings, name)
    options: dict[str, Any] = {"label": _LABELS[name], "tooltip": setting_help(name)}
    if name in _CHOICES:
        return ComboBox(choices=_CHOICES[name], **options)
    if isinstance(default, bool):
        return CheckBox(**options)
    control = LineEdit(**options)
    control.tooltip = setting_help(name).replace("None", "Left empty, it")
    if name == "flow_ranges":
        control.tooltip = _RANGES_TIP
    else:
        control.native.setPlaceholderText(setting_text(default))
    return control


def _text(value: Any) -> str:
    if value is None:
        return ""
    return repr(value).removesuffix(".0") if isinstance(value, float) else setting_text(value)


def _value(name: str, control: Any) -> Any:
    if not isinstance(control, LineEdit):
        return control.value
    if name == "flow_ranges":
        return parse_ranges(control.value)
    if control.value.strip().isdecimal():
        return int(control.value)
    return parse_number(control.value, _LABELS[name])
