"""The header fields that the reader uses, decoded straight from their bytes.

That is several times quicker than pydicom's attribute access, forgives the malformed values
that anonymisers leave, and reads private tags whose type an implicit encoding does not state.
"""

import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from pydicom import Dataset
from pydicom.charset import convert_encodings, decode_bytes
from pydicom.datadict import dictionary_VR, tag_for_keyword
from pydicom.values import convert_SQ


class Field(NamedTuple):
    """A private field counts only if its creator or the manufacturer starts like `vendors`."""

    tag: int
    vr: str
    vendors: tuple[str, ...] = ()


_GE, _PHILIPS, _SIEMENS, _UIH = ("GE",), ("PHILIPS",), ("SIEMENS",), ("UIH", "IMAGE PRIVATE")
_PRIVATE = {
    "GEMidScanTime": Field(0x00191024, "DS", _GE),
    "GETimer": Field(0x0021105E, "DS", _GE),
    "GEStartTime": Field(0x0043101E, "DS", _GE),
    "GEPause": Field(0x0043107C, "FL", _GE),
    "PhilipsScaleSlope": Field(0x2005100E, "FL", _PHILIPS),
    "PhilipsDynamicTime": Field(0x200510A0, "FL", _PHILIPS),
    "PhilipsFrameSequence": Field(0x2005140F, "SQ", _PHILIPS),
    "PhilipsLabel": Field(0x20051429, "CS", _PHILIPS),
    "SiemensTileCount": Field(0x0019100A, "US", _SIEMENS),
    "SiemensBValue": Field(0x0019100C, "IS", _SIEMENS),
    "SiemensTileTimes": Field(0x00191029, "FD", _SIEMENS),
    "SiemensImageHeader": Field(0x00291010, "OB", _SIEMENS),
    "UIHBValue": Field(0x00651009, "FD", _UIH),
    "UIHTileSequence": Field(0x00651051, "SQ", _UIH),
}
_PUBLIC = """
    SpecificCharacterSet SOPClassUID SOPInstanceUID StudyInstanceUID SeriesInstanceUID
    FrameOfReferenceUID SeriesNumber SeriesDescription Modality Manufacturer ImageType FrameType
    ComplexImageComponent ConvolutionKernel MRAcquisitionType RepetitionTime NumberOfAverages
    EchoTime EffectiveEchoTime EchoNumbers DiffusionBValue
    AcquisitionTime AcquisitionDateTime FrameAcquisitionDateTime FrameReferenceDateTime
    TriggerTime ContentTime TemporalPositionIndex TemporalPositionIdentifier AcquisitionNumber
    InstanceNumber ImagePositionPatient ImageOrientationPatient PixelSpacing SliceThickness
    SpacingBetweenSlices Rows Columns NumberOfFrames SamplesPerPixel PhotometricInterpretation
    BitsAllocated BitsStored PixelRepresentation PixelPaddingValue RescaleSlope RescaleIntercept
    SharedFunctionalGroupsSequence PerFrameFunctionalGroupsSequence
"""
_FUNCTIONAL_GROUPS = """
    UnassignedSharedConvertedAttributesSequence UnassignedPerFrameConvertedAttributesSequence
    FrameContentSequence PlanePositionSequence PlaneOrientationSequence PixelMeasuresSequence
    PixelValueTransformationSequence CTImageFrameTypeSequence MRImageFrameTypeSequence
    MREchoSequence MRTimingAndRelatedParametersSequence MRAveragesSequence MRDiffusionSequence
"""
FIELDS = _PRIVATE | {
    keyword: Field(tag, dictionary_VR(tag)[:2])
    for keyword in (_PUBLIC + _FUNCTIONAL_GROUPS).split()
    if (tag := tag_for_keyword(keyword))
}
_BINARY = {"US": "u2", "SS": "i2", "UL": "u4", "SL": "i4", "FL": "f4", "FD": "f8"}
_TIME_OF_DAY = re.compile(r"([01]\d|2[0-3]):?([0-5]\d):?([0-6]\d(?:\.\d*)?)")


def _creator(tag: int) -> int:
    return tag & 0xFFFF0000 | tag >> 8 & 0xFF


WANTED_TAGS = [field.tag for field in FIELDS.values()]
WANTED_TAGS += {_creator(field.tag) for field in _PRIVATE.values()}


class Tags:
    """A flat view of nested datasets, by the names in FIELDS. Missing values are empty or None."""

    def __init__(self, elements: dict[int, Any]) -> None:
        self._elements = elements

    @classmethod
    def of(cls, dataset: Dataset) -> Self:
        return cls({int(element.tag): element for element in dataset.values()})

    def overlaid(self, others: Iterable["Tags"]) -> "Tags":
        elements = dict(self._elements)
        for other in others:
            elements.update(other._elements)
        return Tags(elements)

    def functional_groups(self) -> list["Tags"]:
        """The groups in this item of a functional groups sequence; the standard ones last."""
        names = ("PhilipsFrameSequence", *_FUNCTIONAL_GROUPS.split())
        return [group for name in names for group in self.items(name)[:1]]

    def _element(self, name: str) -> Any:
        tag, _, vendors = FIELDS[name]
        element = self._elements.get(tag)
        if element is None or not vendors:
            return element
        owners = (self._elements.get(_creator(tag)), self._element("Manufacturer"))
        return element if any(_text(each).upper().startswith(vendors) for each in owners) else None

    def raw(self, name: str) -> bytes:
        element = self._element(name)
        return b"" if element is None else element.value or b""

    def text(self, name: str) -> str:
        return _text(self._element(name))

    def words(self, name: str) -> tuple[str, ...]:
        return tuple(word.strip() for word in self.text(name).upper().split("\\"))

    def prose(self, name: str) -> str:
        """Free text, in the file's character set and without control characters."""
        raw = self.raw(name)
        if raw.isascii() and b"\x1b" not in raw:
            text = raw.decode()
        else:
            character_set = self._element("SpecificCharacterSet")
            names = character_set and character_set.value
            names = _text(character_set).split("\\") if isinstance(names, bytes) else names
            text = decode_bytes(raw, convert_encodings(names or None), set())
        return "".join(filter(str.isprintable, text)).strip()

    def numbers(self, name: str) -> tuple[float, ...]:
        element = self._element(name)
        if element is None:
            return ()
        vr = FIELDS[name].vr if element.VR in (None, "UN") else element.VR
        try:
            if vr in _BINARY and isinstance(element.value, bytes):
                order = "<" if getattr(element, "is_little_endian", True) else ">"
                values = np.frombuffer(element.value, order + _BINARY[vr]).tolist()
            else:
                values = _text(element).replace(",", ".").split("\\")
            numbers = tuple(map(float, values))
        except ValueError:
            return ()
        return numbers if all(map(math.isfinite, numbers)) else ()

    def number(self, *names: str) -> float | None:
        """The first of these fields that holds a number."""
        return next((numbers[0] for name in names if (numbers := self.numbers(name))), None)

    def time_of_day(self, name: str) -> float | None:
        """Seconds since midnight, from a time or a date-time."""
        found = _TIME_OF_DAY.match(self.text(name), 8 if FIELDS[name].vr == "DT" else 0)
        return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3]) if found else None

    def items(self, name: str) -> list["Tags"]:
        element = self._element(name)
        if element is None or not element.value:
            return []
        datasets = element.value
        if isinstance(datasets, bytes):
            implicit = element.VR != "SQ"
            little_endian = implicit or element.is_little_endian
            datasets = convert_SQ(datasets, implicit, little_endian)
        return [Tags.of(dataset) for dataset in datasets]


def _text(element: Any) -> str:
    value = b"" if element is None or element.value is None else element.value
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip(" \0")
