"""The names that the package exports: their docstrings, examples, and what they hand out."""

import ast
import dataclasses
import doctest
import inspect
import re
import typing
from functools import cached_property
from pathlib import Path

import numpy as np
import pytest
from small_studies import QUICK, assert_same_maps, small_phantom

import napari_perfusion_enkf as package
from napari_perfusion_enkf import (
    Curve,
    OnlineFilter,
    Settings,
    analyse,
    infer,
    load_result,
    save_result,
)

PUBLIC = {name: getattr(package, name) for name in package.__all__}
DOCS = Path(__file__).resolve().parents[1] / "docs"
# Opaque to callers: what a result keeps for its posterior, a series' record of its files, and the
# protocol that stands for SavedResult in a layer below it.
INTERNAL_TYPES = {"Scan", "Model", "InputFile", "Recorded"}


def sections(documented):
    parts = re.split(r"^(\w+)\n-{3,}\n", inspect.getdoc(documented) or "", flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def names_in(section):
    headings = re.findall(r"^[\w*][\w*, ]*$", section, flags=re.MULTILINE)
    return {name.strip(" *") for heading in headings for name in heading.split(",")}


def members(cls):
    """Name -> function of the public methods and properties. Class methods are ours to call."""
    found = {}
    for name, member in inspect.getmembers_static(cls):
        if not name.startswith("_") and isinstance(member, property | cached_property):
            found[name] = member.fget if isinstance(member, property) else member.func
        elif not name.startswith("_") and inspect.isfunction(member):
            found[name] = member
    return found


def fields(cls):
    found = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    return {field.name for field in found if not field.name.startswith("_")}


def function_faults(function):
    signature, found = inspect.signature(function), sections(function)
    if names_in(found.get("Parameters", "")) != set(signature.parameters) - {"self"}:
        yield f"{function.__qualname__}: Parameters differ from the signature"
    if signature.return_annotation is not None and "Returns" not in found:
        yield f"{function.__qualname__}: no Returns"


def class_faults(cls):
    found = sections(cls)
    wanted = set(inspect.signature(cls).parameters) if cls is OnlineFilter else fields(cls)
    described = names_in(found.get("Parameters", "")) | names_in(found.get("Attributes", ""))
    yield from (f"{cls.__name__}.{name}: not described" for name in wanted - described)
    for name, function in members(cls).items():
        if not function.__doc__:
            yield f"{cls.__name__}.{name}: no docstring"
        elif inspect.isfunction(getattr(cls, name)):
            yield from function_faults(function)


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_and_return_is_described(name):
    faults = class_faults if inspect.isclass(PUBLIC[name]) else function_faults
    assert list(faults(PUBLIC[name])) == []


@pytest.mark.parametrize("name", PUBLIC)
def test_every_name_has_an_example_that_runs(name):
    """An example may use its own name, and must import any other."""
    text = sections(PUBLIC[name]).get("Examples", "")
    example = doctest.DocTestParser().get_doctest(text, {name: PUBLIC[name]}, name, None, 0)
    assert any(step.want for step in example.examples), "no example that shows an outcome"
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0


def our_types(annotation):
    if isinstance(annotation, list):  # the arguments of a Callable
        return set().union(*map(our_types, annotation))
    if arguments := typing.get_args(annotation):
        return our_types(list(arguments))
    is_ours = inspect.isclass(annotation) and annotation.__module__.startswith(package.__name__)
    return {annotation.__name__} if is_ours else set()


def test_every_type_in_a_signature_is_exported():
    annotations = []
    for public in PUBLIC.values():
        for each in (public, *(members(public).values() if inspect.isclass(public) else ())):
            hints = typing.get_type_hints(each)
            annotations += [hint for name, hint in hints.items() if not name.startswith("_")]
    assert our_types(annotations) - set(PUBLIC) == INTERNAL_TYPES


def test_type_checkers_and_the_reference_see_every_name():
    tree = ast.parse(Path(package.__file__).read_text(encoding="utf-8"))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.level]
    assert sorted(alias.name for node in imports for alias in node.names) == sorted(PUBLIC)
    page = (DOCS / "api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: \w+\.(\w+)", page, flags=re.MULTILINE)) == sorted(PUBLIC)


def curves_and_aif():
    times = np.arange(50.0)
    aif = 400 * np.exp(-0.5 * ((times - 15) / 3) ** 2)
    tissue = np.convolve(aif, 0.01 * np.exp(-times / 4))[:50]
    return tissue[:, None] + np.random.default_rng(0).normal(0, 1, (50, 6)), Curve(times, aif)


def maps_of(posterior):
    maps = {name: getattr(posterior, name) for name in ("mask", "noise_std", "misfit")}
    for name in posterior.quantities:
        quantity = posterior[name]
        maps[f"{name} mean"], maps[f"{name} std"] = quantity.mean, quantity.std
        maps[f"{name} median"] = quantity.quantile(0.5)
        maps[f"{name} low"] = quantity.probability(high=5)
    return maps


@pytest.mark.parametrize("settings", [Settings(), QUICK], ids=["adaptive", "paper"])
def test_writing_to_a_posteriors_maps_changes_no_later_answer(settings):
    curves, aif = curves_and_aif()
    posterior = infer(curves, aif.times, aif, settings=settings)
    expected = {name: values.copy() for name, values in maps_of(posterior).items()}
    for values in (*maps_of(posterior).values(), posterior.voxel(0).measured, curves):
        values[...] = 0
    assert_same_maps(maps_of(posterior), expected)
    assert posterior.voxel(0).cbf.mean == pytest.approx(expected["cbf mean"][0], rel=1e-4)


def test_a_curve_keeps_its_own_arrays():
    times, values = np.arange(3.0), np.ones(3)
    curve = Curve(times, values)
    times[:], values[:] = 0, 0
    assert (curve.times.tolist(), curve.values.tolist()) == ([0, 1, 2], [1, 1, 1])


@pytest.fixture(scope="module")
def result():
    return analyse(small_phantom().series, QUICK)


def test_writing_to_a_results_maps_changes_no_later_run(result):
    expected = {name: np.array(values) for name, values in result.maps.items()}
    for values in (*result.maps.values(), result.posterior.cbf.mean):
        if values.flags.writeable:
            values[...] = 0
    assert_same_maps(analyse(result.series, QUICK, earlier=result).maps, expected)
    np.testing.assert_array_equal(result.posterior.cbf.mean, expected["cbf_mean"])


def test_reprs_say_in_a_line_what_an_object_holds(result, tmp_path):
    saved = load_result(save_result(result, tmp_path / "Doe^Jane", report=False))
    voxel = result.posterior.voxel(np.argwhere(result.mask)[0])
    for shown, facts in [
        (result.series, ["CT", "(50, 3, 56, 48)", "49 s"]),
        (result, ["paper", "(3, 56, 48)", "cbf_mean"]),
        (saved, ["paper", "(3, 56, 48)", "cbf_mean"]),
        (result.posterior, ["paper", "(3, 56, 48)", "50 frames", "cbf"]),
        (result.posterior.cbf, ["ml/100 ml/min"]),
        (voxel, [f"{voxel.cbf.mean:.3g}", "ml/100 ml/min"]),
    ]:
        text = repr(shown)
        assert text.startswith(f"<{type(shown).__name__}")
        assert [fact for fact in facts if fact not in text] == []
        assert not {"\n", "^"} & set(text)  # nor the path, which may name the patient
