"""The code in the docs and the notebooks runs, and the docs' links lead somewhere."""

import json
import re
import tomllib
from pathlib import Path

import pytest

import opscale as ops
from opscale.study.config import checked

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)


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


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_silences_warnings_only_by_their_text_and_shows_no_path(path):
    cells = [c for c in json.loads(path.read_text("utf-8"))["cells"] if c["cell_type"] == "code"]
    code = "".join(line for cell in cells for line in cell["source"])
    assert not re.search(r"""simplefilter|filterwarnings\((?!\s*"ignore",\s*"\w)""", code)
    printed = [line for cell in cells for out in cell["outputs"] for line in out.get("text", [])]
    assert not re.search(r"ipykernel|\.py:\d", "".join(printed))


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_has_its_outputs_and_runs(path, tmp_path):
    nbclient = pytest.importorskip("nbclient", reason="needs the test extra")
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    client = nbclient.NotebookClient(
        notebook, timeout=300, resources={"metadata": {"path": tmp_path}}
    )
    outputs = [output for cell in client.execute().cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
