"""What a reviewer sees. Set MMAC_SCREENSHOTS to a folder to keep a picture of each page."""

import json
import os
import re
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from commands import BIN, background, free_port, listening, wait_for
from folders import client, results, runs

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="needs chromium on PATH")]


@pytest.fixture
def page(request):
    expect.set_options(timeout=40_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu", "--disable-quic"])
        page = browser.new_page(viewport={"width": 1400, "height": 900})
        page.set_default_timeout(60_000)
        yield page
        picture(page, "last")
        browser.close()


def picture(page, name):
    if folder := os.environ.get("MMAC_SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"))


def test_the_report_shows_every_figure_and_asks_for_nothing(built_in, page):
    requested = []
    page.on("request", lambda request: requested.append(request.url))
    page.goto(address := (built_in.folder / "report.html").as_uri())
    expect(page.locator("#results table")).to_contain_text("MMDF")
    widths = page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth)")
    assert len(widths) >= 6
    assert min(widths) > 300
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    page.locator("#results summary", has_text="LaTeX").click()
    expect(page.get_by_text(r"\begin{tabular}").first).to_be_visible()
    assert [url for url in requested if not url.startswith("data:")] == [address]
    picture(page, "report")


def test_the_mlflow_ui_of_a_moved_folder(finished, page, tmp_path):
    port = free_port()
    with background(tmp_path / "log", BIN / "mmac", "ui", finished, "--port", port):
        wait_for(lambda: listening(port))
        mlflow, root = client(finished), f"http://127.0.0.1:{port}/#"
        (study,), trials = runs(mlflow, "study"), runs(mlflow, "trial")
        experiment = f"{root}/experiments/{study.info.experiment_id}"

        page.goto(re.search(r"http\S+/runs\S+", (tmp_path / "log").read_text())[0])
        expect(page.get_by_text("study · digits")).to_be_visible()
        picture(page, "runs")

        guard = results(finished).query("split == 'report' and is_winner").run_id.iloc[0]
        page.goto(f"{experiment}/runs/{guard}/artifacts/model/MLmodel")
        expect(page.get_by_text("mmac_ray.pyfunc")).to_be_visible()
        picture(page, "model")

        page.goto(f"{experiment}/runs/{trials[0].info.run_id}/artifacts/badnet_seed_0/bounds.csv")
        expect(page.get_by_text("upper", exact=True)).to_be_visible()
        picture(page, "bounds")

        page.goto(f"{experiment}/runs/{study.info.run_id}/artifacts/figures/roc.png")
        page.wait_for_function("[...document.images].some(i => i.src.startsWith('blob:') && i.naturalWidth > 300)")

        page.get_by_role("button", name="Close", exact=True).click()  # MLflow's assistant
        page.set_viewport_size({"width": 1500, "height": 900})
        chosen = json.dumps([run.info.run_id for run in trials])
        page.goto(f'{root}/compare-runs?runs={chosen}&experiments=["{study.info.experiment_id}"]')
        axes = page.locator(".parcoords .axis-title")
        expect(axes.first).to_be_visible()
        for box, name in ((0, "maxima_per_class"), (0, "pi"), (1, "objective")):
            field = page.locator("input[role=combobox]").nth(box)
            field.click(force=True)
            field.fill(name)
            page.get_by_title(name, exact=True).last.click()
            page.keyboard.press("Escape")
        for name in ("alpha", "pi", "maxima_per_class", "lambda_init", "objective"):
            expect(axes.get_by_text(name, exact=True)).to_be_visible()
        page.wait_for_timeout(1000)
        picture(page, "parallel")
