"""Imports point one way."""

import ast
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
    assert len(names) == len(set(names)) > 100
