"""The manual's examples print what it shows, and what it names exists."""

import json
import math
import re
import tomllib

import pytest

import opscale as ops
from docs._site.examples import NOTEBOOKS, PAGES, ROOT, executed, printed, shown
from opscale.study.config import checked

NUMBER = re.compile(r"(-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?)")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def agree(one, other):
    """The same words, and numbers as close as other versions of the libraries leave them."""
    one, other = (NUMBER.split(re.sub(r"[-=]{3,}", "", text)) for text in (one, other))
    words = [[part.split() for part in parts[::2]] for parts in (one, other)]
    numbers = [[float(part.replace(",", "")) for part in parts[1::2]] for parts in (one, other)]
    return words[0] == words[1] and all(
        math.isclose(a, b, rel_tol=0.02, abs_tol=0.011) for a, b in zip(*numbers, strict=True)
    )


def test_outputs_agree_only_up_to_rounding():
    assert agree("loss  1,000 at\n0.25", "loss 1,001 at 0.26")
    assert not agree("loss 1,000", "loss 1,100")
    assert not agree("consistent 0.5", "inconsistent 0.5")


@pytest.mark.manual
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_a_pages_examples_print_what_it_shows(page):
    for old, new in zip(shown(page), printed(page), strict=True):
        if old and not agree(old, new):
            assert old == new, f"Refresh it: python docs/_site/examples.py {page.relative_to(ROOT)}"


def test_the_documented_study_file_is_valid():
    text = blocks(ROOT / "docs" / "study-file.md", "toml")[0]
    assert checked(tomllib.loads(text), "the docs").target == {"assets": 2e11}


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_the_tests_and_benchmarks_that_a_page_names_exist(page):
    paths = re.findall(r"(?<![\w/])(?:tests|benchmarks)/[\w/]+(?:\.py)?", page.read_text("utf-8"))
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    modules = [ops, ops.data, ops.scaling, ops.selection, ops.regimes, ops.severity]
    modules += [ops.validation, ops.capital, ops.errors]
    names = [(module, name) for module in modules for name in module.__all__]
    assert [name for _, name in names if not re.search(rf"\b{name}\b", page)] == []
    assert [name for module, name in names if not getattr(module, name).__doc__] == []


def test_the_citation_has_this_version():
    assert f"\nversion: {ops.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_a_notebook_has_outputs_without_paths_and_silences_warnings_only_by_their_text(path):
    cells = [c for c in json.loads(path.read_text("utf-8"))["cells"] if c["cell_type"] == "code"]
    assert all(cell["execution_count"] for cell in cells)
    code = "".join(line for cell in cells for line in cell["source"])
    assert not re.search(r"""simplefilter|filterwarnings\((?!\s*"ignore",\s*"\w)""", code)
    texts = [line for cell in cells for out in cell["outputs"] for line in out.get("text", [])]
    assert not re.search(r"ipykernel|\.py:\d", "".join(texts))


@pytest.mark.manual
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_a_notebook_runs(path):
    pytest.importorskip("nbclient", reason="needs the test extra")
    outputs = [output for cell in executed(path).cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
