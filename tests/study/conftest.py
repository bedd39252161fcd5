import io
import os
import re
import shlex
import shutil
from contextlib import redirect_stderr
from html import unescape
from pathlib import Path
from types import SimpleNamespace

import pytest

from opscale.estimation import plotting
from opscale.study.cli import main
from opscale.study.report import html

MM = 96 / 25.4  # in pixels. A4 within the report's margins is 180 by 269.


@pytest.fixture
def folder(tmp_path, monkeypatch, tiny):
    """A working folder with a small simulated market's three files."""
    columns = ["bank", "year", "business_line", "amount"]
    tiny.external[columns].to_csv(tmp_path / "external.csv", index=False)
    tiny.internal[columns].to_csv(tmp_path / "internal.csv", index=False)
    tiny.banks.to_csv(tmp_path / "banks.csv", index=False)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def report():
    """Ask for this to have the report drawn, which takes most of a small study's time."""


@pytest.fixture
def undrawn(report, monkeypatch):
    """The whole report, with its figures built but not rasterised."""
    monkeypatch.setattr(html, "embedded", lambda figure: "")
    # Looking for labels that need another font makes every tick, which is most of a plot's cost.
    monkeypatch.setattr(plotting, "_add_fallback_fonts", lambda owners: None)


@pytest.fixture
def read_report():
    """The words of a folder's report, from one ``id`` up to another."""

    def read(folder, start="answer", end="pictures"):
        page = Path(folder, "report.html").read_text(encoding="utf-8")
        part = page.split(f'id="{start}"')[1].split(f'id="{end}"')[0]
        return " ".join(unescape(re.sub("<[^>]*>", " ", part)).split())

    return read


@pytest.fixture
def browse():
    """Open a folder's report in Chromium, offline, and measure it on a screen and on A4 paper."""
    api = pytest.importorskip("playwright.sync_api", reason="needs the test extra")
    browsers = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    browser = os.environ.get("OPSCALE_BROWSER") or next(filter(None, browsers), None)
    if not browser:
        pytest.skip("put Chromium on the PATH, or name it in OPSCALE_BROWSER")
    overflows = "document.documentElement.scrollWidth > window.innerWidth"

    def measure(folder):
        address, requests = Path(folder, "report.html").absolute().as_uri(), []
        with api.sync_playwright() as driver:
            # With the page's own policy off, a request that it would block shows too.
            page = driver.chromium.launch(executable_path=browser).new_page(
                bypass_csp=True, offline=True
            )
            page.on("request", lambda request: requests.append(request.url))
            page.goto(address)
            seen = SimpleNamespace(
                widths=page.evaluate(
                    "[...document.images].map(i => Math.min(i.naturalWidth, i.width))"
                ),
                headings=page.locator("h2").all_inner_texts(),
                cautions=page.locator("#answer .cautions li").all_inner_texts(),
                overflows=page.evaluate(overflows),
                requests=[url for url in requests if not url.startswith(("data:", address))],
            )
            page.emulate_media(media="print")
            page.set_viewport_size({"width": int(180 * MM), "height": int(269 * MM)})
            box = page.locator("#answer").bounding_box()
            seen.sheets = (box["y"] + box["height"]) / (269 * MM)
            seen.overflows |= page.evaluate(overflows)
        return seen

    return measure


@pytest.fixture
def opscale(capsys, monkeypatch, request):
    """Run the command line. Any exception but its own exit fails the test."""
    if "report" not in request.fixturenames:
        monkeypatch.setattr(html, "as_html", lambda outcome, *_: html.placeholder(outcome))

    def run(line, *more):
        with pytest.raises(SystemExit) as stop:
            main([*shlex.split(line), *map(str, more)])
        printed = capsys.readouterr()
        return SimpleNamespace(code=stop.value.code or 0, out=printed.out, err=printed.err)

    return run


@pytest.fixture(scope="session")
def penalties(shared, tmp_path_factory):
    """The folder of the default study of the US bank penalties, and what it printed as warnings."""
    data, out = shared / "data" / "us-bank-penalties", tmp_path_factory.mktemp("penalties")
    line = ["scale", data / "external.csv", "--out", out, "--target", "assets=4.46e11"]
    line += ["--banks", data / "banks.csv", "--internal", data / "internal.csv"]
    line += ["--threshold", "5000", "--internal-threshold", "5000"]
    with pytest.raises(SystemExit) as stop, redirect_stderr(io.StringIO()) as printed:
        main([str(word) for word in line])
    assert not stop.value.code
    return out, printed.getvalue()
