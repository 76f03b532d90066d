"""Imports point one way."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
LAYERS = [
    "data",
    "estimation",
    "matching",
    "inference",
    "reporting",
    "results",
    "models",
    "blocking",
    "design",
    "planning",
]


def imports(folder):
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield node.module
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_package_imports_only_those_above_it(layer):
    banned = {f"mtdesign.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]}
    if layer in ("estimation", "matching"):
        banned |= {"pandas", "patsy", "statsmodels", "mtdesign.data"}
    used = [module.split(".") for module in imports(ROOT / "mtdesign" / layer)]
    assert used
    assert not banned & {".".join(parts[:n]) for parts in used for n in (1, 2)}


def test_benchmarks_use_the_public_interface():
    assert {m for m in imports(ROOT / "benchmarks") if m.startswith("mtdesign")} == {
        "mtdesign"
    }


def test_no_two_modules_share_a_name():
    names = [path.stem for path in (ROOT / "mtdesign").rglob("[!_]*.py")]
    assert len(names) == len(set(names))


def test_no_modules_import_each_other_even_inside_functions():
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "mtdesign").rglob("*.py")
    }
    needs = {
        name: {
            imported
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.ImportFrom)
            for imported in (
                node.module,
                *(f"{node.module}.{a.name}" for a in node.names),
            )
            if imported in modules
        }
        for name, path in modules.items()
    }
    assert set(graphlib.TopologicalSorter(needs).static_order()) == set(modules)


def test_the_tests_folders_mirror_the_package():
    folders = {path.parent for path in (ROOT / "tests").rglob("test_*.py")}
    names = {folder.relative_to(ROOT / "tests").as_posix() for folder in folders}
    assert {n for n in names if not (ROOT / "mtdesign" / n).is_dir()} == {
        "frozen",
        "laws",
    }
