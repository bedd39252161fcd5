"""Run the Python blocks of Markdown pages, and write what each prints in an `output` block below.

``python docs/_site/examples.py [PAGE ...]`` rewrites those pages or notebooks, or all of them. The
tests compare each page with a fresh run.
"""

import contextlib
import io
import re
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
EXAMPLE = re.compile(r"^(```python\n(.*?)^```\n)(?:\n```output\n(.*?)^```\n)?", re.M | re.S)
WIDTH = 110
DISPLAY = ["display.width", WIDTH, "display.max_columns", 20, "display.max_colwidth", 60]
DISPLAY += ["display.float_format", lambda x: f"{x:,.0f}" if abs(x) >= 1000 else f"{x:.4g}"]


def shown(page: Path) -> list[str]:
    """The output that a page shows for each of its examples."""
    return [found[3] or "" for found in EXAMPLE.finditer(page.read_text("utf-8"))]


def printed(page: Path) -> list[str]:
    """What each example prints, opscale's warnings included, when they run in an empty folder."""
    import pandas as pd

    from opscale import OpscaleWarning

    names, outputs = {"__name__": "__main__"}, []
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(),
        pd.option_context(*DISPLAY),
    ):
        warnings.simplefilter("error")
        warnings.simplefilter("always", OpscaleWarning)
        warnings.showwarning = lambda message, kind, *_: print(f"{kind.__name__}: {message}")
        for found in EXAMPLE.finditer(page.read_text("utf-8")):
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                exec(compile(found[2], page.name, "exec"), names)
            lines = stream.getvalue().rstrip().splitlines()
            outputs.append("".join(f"{_wrapped(line.rstrip())}\n" for line in lines))
    return outputs


def executed(path: Path) -> dict:
    """A notebook with fresh outputs, less the progress bars, from a run in an empty folder."""
    import nbclient
    import nbformat

    with tempfile.TemporaryDirectory() as folder:
        notebook = nbclient.NotebookClient(
            nbformat.read(path, as_version=4),
            timeout=600,
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": folder}},
        ).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        for stream in (output for output in cell.outputs if output.output_type == "stream"):
            stream.text = re.sub(r"[^\n]*\r(?!\n)", "", stream.text)
        cell.outputs = [output for output in cell.outputs if output.get("text") != ""]
    return notebook


def rewrite(page: Path) -> None:
    """Bring a page's or a notebook's outputs up to date."""
    if page.suffix == ".ipynb":
        import nbformat

        nbformat.write(executed(page), page)
        return
    outputs = iter([text and f"\n```output\n{text}```\n" for text in printed(page)])
    text = EXAMPLE.sub(lambda found: found[1] + next(outputs), page.read_text("utf-8"))
    page.write_text(text, "utf-8", newline="\n")


def _wrapped(line: str) -> str:
    """Wrap prose, but not the row of a table."""
    return line if "  " in line else textwrap.fill(line, WIDTH, break_on_hyphens=False)


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]] or PAGES + NOTEBOOKS:
        rewrite(path)
