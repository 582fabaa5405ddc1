"""The manual's examples run, its links lead somewhere, and every public function is documented."""

import ast
import importlib
import inspect
import re
import sys
import textwrap
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import smdjax
from docs.site_reference import public_names
from smdjax.methods import METHODS, factory

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PUBLIC = {path: value for group in public_names().values() for path, value in group.items()}


def blocks(page, language="python"):
    return [code for kind, code in BLOCK.findall(page.read_text("utf-8")) if kind == language]


def prose(page):
    return BLOCK.sub("", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def marked(page):
    is_on_both = page.name in ("README.md", "jax.md")
    return pytest.param(page, id=page.name, marks=[pytest.mark.both_versions] if is_on_both else [])


@pytest.mark.parametrize("page", [marked(page) for page in PAGES if blocks(page)])
def test_a_page_s_examples_run_and_their_solutions_are_sound(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    for text in blocks(page, "toml") + blocks(page):
        if named := re.match(r"# (\w+\.(?:toml|py))\n", text):
            Path(named[1]).write_text(text, "utf-8")
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    for code in blocks(page):
        exec(compile(code, page.name, "exec"), vars(module))
        for value in vars(module).values():
            if isinstance(value, smdjax.Solution):
                assert (value.status == smdjax.Status.OK).all(), code
    plt.close("all")


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {path}#{anchor}"


def test_the_reference_has_every_public_name_and_method():
    named = [getattr(smdjax, name) for name in smdjax.__all__]
    expected = [*named, *map(factory, METHODS), *smdjax.instances.BUILT_INS.values()]
    assert [value for value in expected if callable(value) and value not in PUBLIC.values()] == []


def missing_sections(function):
    """Those of Args, Returns and an example that a function needs and its docstring lacks."""
    definition = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    needed = {
        "\nArgs:\n": bool(inspect.signature(function).parameters),
        "\nReturns:\n": definition.returns is None or ast.unparse(definition.returns) != "None",
        ">>> ": True,
    }
    text = inspect.getdoc(function) or ""
    return [part.strip() for part, wanted in needed.items() if wanted and part not in text]


def test_every_public_function_gives_its_arguments_result_and_an_example():
    functions = {path: value for path, value in PUBLIC.items() if not inspect.isclass(value)}
    missing = {path: missing_sections(function) for path, function in functions.items()}
    assert {path: parts for path, parts in missing.items() if parts} == {}
    assert missing_sections(anchors) == ["Args:", "Returns:", ">>>"]


def test_the_map_from_the_paper_names_real_code_and_tests():
    text = prose(DOCS / "paper.md")
    sources = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("*.py"))
    tests, code = re.findall(r"`(test_\w+)`", text), re.findall(r"`(\w+(?:/\w+)*)\.py:(\w+)`", text)
    assert tests and code
    assert [name for name in tests if f"def {name}(" not in sources] == []
    for path, name in code:
        assert hasattr(importlib.import_module(f"smdjax.{path.replace('/', '.')}"), name), name


def test_the_status_table_is_complete():
    assert [s.name for s in smdjax.Status if f"| `{s.name}` |" not in prose(DOCS / "jax.md")] == []


def test_the_readme_s_figures_are_on_the_pages_that_it_cites():
    def numbers(text):
        return set(re.findall(r"(?<![\w.])\d+(?:[.,e]\d+)*%?", text))

    results = prose(ROOT / "README.md").split("## Results")[1].split("\n## ")[0]
    claims = results.split("\n- ")[1:]
    assert claims
    for claim in claims:
        path, anchor = re.findall(r"\]\(([^)#]+)#([^)]+)\)", claim)[-1]
        sections = re.split(r"^## ", prose(ROOT / path), flags=re.MULTILINE)
        [cited] = [s for s in sections if s.split("\n")[0].lower().replace(" ", "-") == anchor]
        assert numbers(claim) <= numbers(cited), claim
