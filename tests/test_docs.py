"""The manual's examples run, its links lead somewhere, and it lists every public name."""

import re
import sys
import types
from pathlib import Path

import jax
import matplotlib
import pytest

import smdjax

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def examples(page):
    return [code for kind, code in BLOCK.findall(page.read_text("utf-8")) if kind == "python"]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_a_page_s_examples_run_and_their_solutions_are_sound(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    with jax.enable_x64(False):  # As a reader would have it.
        for code in examples(page):
            exec(compile(code, page.name, "exec"), vars(module))
            for value in vars(module).values():
                if isinstance(value, smdjax.Solution):
                    assert (value.status == smdjax.Status.OK).all(), code


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text("utf-8"))
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in smdjax.__all__:
        assert getattr(smdjax, name) is not None
        assert re.search(rf"`{name}\b", text), name


def test_the_map_from_the_paper_names_real_tests():
    sources = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("*.py"))
    named = re.findall(r"\b(test_\w+)`", (ROOT / "docs" / "paper.md").read_text("utf-8"))
    assert named
    assert [name for name in named if f"def {name}(" not in sources] == []
