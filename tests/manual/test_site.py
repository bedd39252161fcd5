"""The site builds without a warning, and works in a browser with no network."""

import os
import shutil
import subprocess
import sys

import pytest

from docs._site.examples import NOTEBOOKS, PAGES, ROOT

pytestmark = [pytest.mark.manual, pytest.mark.xdist_group("site")]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    pytest.importorskip("myst_nb", reason="needs the docs extra")
    folder = tmp_path_factory.mktemp("manual") / "site"
    command = [sys.executable, "-m", "sphinx", "-q", "-W", "-c", "docs", ".", str(folder)]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert built.returncode == 0, built.stderr
    return folder


def test_the_site_has_every_page_and_notebook(site):
    pages = [site / path.relative_to(ROOT).with_suffix(".html") for path in PAGES + NOTEBOOKS]
    assert [page for page in pages if not page.is_file()] == []


def test_a_reader_can_browse_and_search_offline(site):
    api = pytest.importorskip("playwright.sync_api", reason="needs the test extra")
    browsers = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    browser = os.environ.get("OPSCALE_BROWSER") or next(filter(None, browsers), None)
    if not browser:
        pytest.skip("put Chromium on the PATH, or name it in OPSCALE_BROWSER")
    with api.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=browser).new_page(offline=True)
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("requestfailed", lambda request: errors.append(request.url))
        page.on("pageerror", lambda error: errors.append(error.message))

        def follow(link):
            page.goto(link.evaluate("link => link.href"), wait_until="networkidle")
            assert page.evaluate("document.documentElement.scrollWidth <= window.innerWidth")

        page.goto((site / "index.html").as_uri(), wait_until="networkidle")
        contents = page.get_by_role("navigation", name="Contents")

        follow(contents.get_by_role("link", name="A worked study"))
        assert "99.9% annual loss" in " ".join(page.locator(".highlight-output").all_inner_texts())

        follow(contents.get_by_role("link", name="opscale in ten minutes"))
        widths = page.locator("article img").evaluate_all("all => all.map(i => i.naturalWidth)")
        assert min(widths) > 400

        page.goto(f"{(site / 'search.html').as_uri()}?q=HierarchicalModel")
        follow(page.locator("#search-results").get_by_role("link", name="HierarchicalModel").first)
        assert page.locator("h1").first.inner_text().startswith("opscale.HierarchicalModel")
        assert page.locator(".equation math").first.bounding_box()["width"] > 100
    assert errors == []
    assert [url for url in requests if not url.startswith(("file:", "data:"))] == []
