"""The coded concepts by which a Parametric Map says what it shows."""

import re

from pydicom import Dataset
from pydicom.sr.coding import Code

BRAIN = Code("12738006", "SCT", "Brain")
_QUANTITY = Code("246205007", "SCT", "Quantity")
_DERIVATION = Code("121401", "DCM", "Derivation")
_STANDARD_DEVIATION = Code("386136009", "SCT", "Standard Deviation")
_PROBABILITY = Code("122157", "DCM", "Probability")
_PERFUSION = {  # PS3.16, CID 4108; the delay is from CID 4109
    "cbf": Code("126390", "DCM", "Absolute Regional Blood Flow"),
    "cbv": Code("126391", "DCM", "Absolute Regional Blood Volume"),
    "mtt": Code("113052", "DCM", "Mean Transit Time"),
    "tmax": Code("113084", "DCM", "Tmax"),
    "delay": Code("126371", "DCM", "Bolus Arrival Time"),
}
_RELATIVE = {
    "cbf": Code("126397", "DCM", "Relative Regional Blood Flow"),
    "cbv": Code("126398", "DCM", "Relative Regional Blood Volume"),
}
_QUALITY = {
    "misfit": Code("126221", "DCM", "Chi-square"),
    "noise": Code("113061", "DCM", "Standard Deviation"),
}
_PRIVATE_SCHEME = "99PERFUSIONENKF"
_UCUM = {"s": "s", "HU": "[hnsf'U]", "": "1"} | {
    f"ml/100 {tissue}{rate}": f"ml/(100.{tissue}){rate}"
    for tissue in ("ml", "g")
    for rate in ("", "/min")
}


def unit_code(unit: str) -> Code:
    return Code(_UCUM.get(unit, "[arb'U]"), "UCUM", unit or "no units")


def quantity_definition(map_name: str, unit: str) -> list[Dataset]:
    """The items of a Quantity Definition Sequence for one of a result's maps."""
    words = map_name.lower().replace(" ", "_").split("_")
    known = _PERFUSION | _QUALITY | ({} if unit.startswith("ml/") else _RELATIVE)
    other = Code(re.sub(r"\W", "_", map_name, flags=re.ASCII)[:16], _PRIVATE_SCHEME, map_name)
    quantity = next((known[word] for word in words if word in known), other)
    if words[0] == "p":
        return [_content_item(_QUANTITY, _PROBABILITY)]
    items = [_content_item(_QUANTITY, quantity)]
    if words[-1] == "std" and words[0] != "noise":
        items.append(_content_item(_DERIVATION, _STANDARD_DEVIATION))
    return items


def coded(code: Code) -> Dataset:
    item = Dataset()
    item.CodeValue, item.CodingSchemeDesignator, item.CodeMeaning = code[:3]
    return item


def _content_item(name: Code, value: Code) -> Dataset:
    item = Dataset()
    item.ValueType = "CODE"
    item.ConceptNameCodeSequence, item.ConceptCodeSequence = [coded(name)], [coded(value)]
    return item
