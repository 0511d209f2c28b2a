"""Every name that the manual places in a file of the project is really there."""

import ast
import re

import pytest

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCE_FOLDERS = ("channel", "strategies", "flower_ota", "tests", "tools", "benchmarks", "examples", "docs")
# A name "in" a file, which is either linked or given by its path from the top of the project.
PLACED = re.compile(r"`([\w.]+)`,? in\s+(?:\[[^\]]*\]\(([^)#]+\.py)\)|`([\w/]+\.py)`)")


def names_in(file):
    """Return the functions, classes, fields and constants that a file defines."""
    names = set()
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.add(node.name)
        if isinstance(node, ast.Module | ast.ClassDef):
            for line in node.body:
                targets = getattr(line, "targets", [getattr(line, "target", None)])
                names |= {target.id for target in targets if isinstance(target, ast.Name)}
    return names


def missing_names(text, folder):
    missing = []
    for name, link, path in PLACED.findall(text):
        file = folder / link if link else ROOT / path
        if not file.is_file() or not set(name.split(".")) <= names_in(file):
            missing.append(name)
    paths = re.findall(rf"`((?:{'|'.join(SOURCE_FOLDERS)})/[\w/.-]*)`", text)
    return missing + [path for path in paths if not (ROOT / path).exists()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_names_and_paths_of_a_page_exist(page):
    assert missing_names(page.read_text(), page.parent) == []


def test_the_map_of_the_paper_is_among_what_is_checked():
    assert len(PLACED.findall((ROOT / "docs/model.md").read_text())) >= 8


def test_a_name_or_a_path_that_is_gone_is_found():
    text = (
        "`receive` in [a](../channel/uplink.py), `deliver` in\n[a](../channel/uplink.py), `channel/gone.py`"
    )
    assert missing_names(text, ROOT / "docs") == ["deliver", "channel/gone.py"]
