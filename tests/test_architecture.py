"""Imports flow one way: see docs/architecture.md."""

import ast
import subprocess
import sys
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import napari_perfusion_enkf as package

ROOT, NAME = Path(package.__file__).parent, package.__name__
SOURCES = sorted(path.relative_to(ROOT) for path in ROOT.rglob("*.py"))
GUI = {"napari", "magicgui", "qtpy", "superqt", "pyqtgraph", "PyQt6", "PySide6"}
FILES = {"nibabel", "pydicom", "highdicom", "dask"}
LAYERS = "core parallel phantom io prepare inference study analysis results plugin cli".split()  # noqa: SIM905


def imports(source):
    home = ".".join([NAME, *source.parent.parts])
    for node in ast.walk(ast.parse((ROOT / source).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), home)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@cache
def used_by(part):
    names = [name.split(".") for s in SOURCES if s.parts[0] == part for name in imports(s)]
    return {name[1] for name in names if name[0] == NAME} - {part}, {name[0] for name in names}


def test_only_the_plugin_knows_the_viewer():
    knowing = {source.parts[0] for source in SOURCES if used_by(source.parts[0])[1] & GUI}
    assert knowing == {"plugin"}


def test_inference_knows_arrays_not_files():
    ours, libraries = used_by("inference")
    assert ours == {"core", "parallel"}
    assert not libraries & FILES


def test_every_part_has_its_place():
    assert {source.parts[0] for source in SOURCES} == {*LAYERS, "__init__.py"}


@pytest.mark.parametrize("part", LAYERS)
def test_lower_layers_do_not_import_higher_ones(part):
    assert not used_by(part)[0] & set(LAYERS[LAYERS.index(part) :])


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions, and those for type checking alone, count too."""
    modules = {".".join([NAME, *s.with_suffix("").parts]): s for s in SOURCES}
    modules = {name.removesuffix(".__init__"): source for name, source in modules.items()}
    graph = {
        module: {name if name in modules else name.rpartition(".")[0] for name in imports(source)}
        for module, source in modules.items()
    }
    assert set(TopologicalSorter(graph).static_order()) >= set(modules)  # or raises CycleError


def test_no_two_classes_share_a_name():
    trees = (ast.parse((ROOT / source).read_text(encoding="utf-8")) for source in SOURCES)
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_importing_the_package_loads_nothing_heavy():
    code = f"import sys, {NAME}; sys.exit(bool({{'numpy', 'numba', 'dask'}} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_every_public_name_resolves():
    assert [getattr(package, name).__name__ for name in package.__all__] == package.__all__
