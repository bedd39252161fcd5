"""Whole runs, and their reports in a real browser."""

import json
import os
import shutil

import pytest

from opscale.study.cli import main


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    with pytest.raises(SystemExit) as stop:
        main(["demo", "--out", str(folder)])
    assert not stop.value.code
    return folder


def check_in_browser(page_file):
    api = pytest.importorskip("playwright.sync_api", reason="needs the test extra")
    browsers = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    browser = os.environ.get("OPSCALE_BROWSER") or next(filter(None, browsers), None)
    if not browser:
        pytest.skip("put Chromium on the PATH, or name it in OPSCALE_BROWSER")
    with api.sync_playwright() as driver:
        # With the page's own policy off, a request that it would block shows too.
        page = driver.chromium.launch(executable_path=browser).new_page(
            bypass_csp=True, offline=True
        )
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(page_file.as_uri())
        widths = page.evaluate("[...document.images].map(i => Math.min(i.naturalWidth, i.width))")
        headings = page.locator("h2").all_inner_texts()
        overflows = page.evaluate("document.documentElement.scrollWidth > window.innerWidth")
    assert len(widths) >= 6
    assert min(widths) > 400
    assert not overflows
    assert [url for url in requests if not url.startswith("data:")] == [page_file.as_uri()]
    assert headings == ["Pictures", "Evidence", "Methods"]


@pytest.mark.xdist_group("demo")
def test_the_demo_shows_the_truth_beside_each_method(demo):
    record = json.loads((demo / "results.json").read_bytes())
    methods = {row["method"]: row for row in record["tables"]["methods"]}
    assert {row["true_elasticity"] for row in methods.values()} == {0.25}
    assert methods["power-law"]["upper"] < methods["truncated"]["lower"] < 0.25
    assert methods["truncated"]["upper"] > 0.25
    assert record["not_computed"] == {}
    assert (demo / record["study"]["external"]["file"]).is_file()


@pytest.mark.xdist_group("demo")
def test_the_report_shows_its_figures_and_makes_no_request(demo):
    check_in_browser(demo / "report.html")


@pytest.mark.xdist_group("penalties")
def test_the_us_bank_penalties(penalties):
    folder = penalties[0]
    record = json.loads((folder / "results.json").read_bytes())
    elasticities = [round(row["elasticity"], 4) for row in record["tables"]["methods"]]
    assert elasticities[1:] == [0.9885, 0.7211]
    assert len((folder / "scaled.csv").read_bytes().splitlines()) == 1 + 1062
    assert record["not_computed"] == {}
    check_in_browser(folder / "report.html")
