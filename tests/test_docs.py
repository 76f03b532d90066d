"""The manual's examples run, and its reference and links are complete."""

import inspect
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

import mtdesign as mt

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if code_blocks(p, "python")], ids=lambda p: p.name
)
def test_examples_run_and_warn_only_where_they_say_so(page):
    namespace = {}
    for block in code_blocks(page, "python"):
        if "# warns" in block:
            with pytest.warns(mt.MtdesignWarning):
                exec(block, namespace)
        else:
            exec(block, namespace)
    pyplot.close("all")


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("quickstart", code_blocks(PAGES[0], "text")[0]),
        ("resume_audit", "0.0320      0.0060"),
    ],
    ids=["quickstart", "resume_audit"],
)
def test_scripts_print_what_they_should(script, expected, capsys):
    runpy.run_path(str(ROOT / "docs" / "examples" / f"{script}.py"))
    assert expected in capsys.readouterr().out


def test_small_classes_raise_scores_with_or_without_a_covariate(capsys):
    with pytest.warns(mt.MtdesignWarning, match="1 stratum lacking an arm"):
        table = runpy.run_path(str(ROOT / "docs" / "examples" / "class_size.py"))[
            "table"
        ]
    assert table.loc[["none", "gender + lunchk"], "effect"].between(16, 18).all()
    assert (abs(table["effect"] - table["OLS effect"]) < table["std err"]).all()
    assert "OLS effect" in capsys.readouterr().out


def test_figures_are_drawn(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["figures.py", str(tmp_path)])
    runpy.run_path(str(ROOT / "docs" / "examples" / "figures.py"))
    pyplot.close("all")
    assert len(list(tmp_path.glob("*.png"))) == 4


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            slugs = [
                re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings
            ]
            assert anchor in slugs


def test_every_public_name_is_documented():
    reference = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text("utf-8")))
    assert set(mt.__all__) <= reference
    for thing in (getattr(mt, name) for name in mt.__all__):
        if inspect.isfunction(thing):
            parameters = set(inspect.signature(thing).parameters)
            assert parameters <= reference & set(re.findall(r"\w+", thing.__doc__))
        elif inspect.isclass(thing) and not issubclass(thing, Exception):
            own = [
                base for base in thing.__mro__ if base.__module__.startswith("mtdesign")
            ]
            for name, member in (item for base in own for item in vars(base).items()):
                if name[0] != "_" and (
                    callable(member) or isinstance(member, property | classmethod)
                ):
                    assert name in reference and member.__doc__, (thing, name)


@pytest.mark.slow
def test_the_replication_runs_in_quick_mode(tmp_path):
    command = [
        sys.executable,
        ROOT / "benchmarks" / "replicate.py",
        "--quick",
        "--only",
        "pairs",
    ]
    output = subprocess.check_output(command, cwd=tmp_path)
    assert b"of 10 cells" in output
    assert "| adjusted |" in (tmp_path / "replication-tables.md").read_text("utf-8")
