"""What a reviewer sees."""

import re
from urllib.parse import urljoin

import mlflow
import pytest
from playwright.sync_api import expect

import browser
from browser import SHOWS_AN_ARTIFACT, mlflow_ui, picture
from folders import assert_models_give_their_rows, outcome, results
from mmac_ray.tracking.database import local_uri

pytestmark, page = pytest.mark.slow, browser.page


@pytest.mark.parametrize("width", [375, 1280])
def test_the_report_fits_its_window_names_its_trials_and_asks_for_nothing(width, built_in, page):
    requested = []
    page.on("request", lambda request: requested.append(request.url))
    page.set_viewport_size({"width": width, "height": 900})
    page.goto(address := (built_in.folder / "report.html").as_uri())
    expect(page.locator("#results table")).to_contain_text("MMDF")
    widths = page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth && image.width)")
    assert len(widths) >= 10
    assert min(widths) > 300
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    page.locator("#results summary", has_text="LaTeX").click()
    expect(page.locator("#results").get_by_text(r"\begin{tabular}")).to_be_visible()
    (chart := page.locator(".chart").first).scroll_into_view_if_needed()
    chart.locator(".scatterlayer .trace").last.locator(".point").hover(force=True)
    expect(chart.locator(".hovertext")).to_contain_text(f"trial {outcome(built_in.folder)['winner']}")
    assert [url for url in requested if not url.startswith("data:")] == [address]
    picture(page, f"report-{width}")


def follow(page, name):
    """MLflow opens a description's links in new tabs."""
    page.goto(urljoin(page.url, page.get_by_role("link", name=name).first.get_attribute("href")))


def test_a_reviewer_finds_the_winners_of_a_moved_study(finished, page, tmp_path, monkeypatch):
    found, rows = outcome(finished)["searches"]["mmac"], results(finished)
    with mlflow_ui(finished, page, tmp_path / "log") as experiment:
        page.get_by_text("study · digits").click()
        expect(page.get_by_text(f"trial {found['winner']} won").first).to_be_visible()
        picture(page, "study")
        study = page.url

        follow(page, "Rank MMAC's trials")
        names = page.locator(".ag-row a", has_text="mmac trial")
        expect(names).to_have_count(8)
        order = [name.inner_text() for name in sorted(names.all(), key=lambda name: name.bounding_box()["y"])]
        fit = sum(trial["within_limit"] for trial in found["trials"])
        assert order[0] == f"mmac trial {found['winner']} · winner"
        assert [bool(re.search("stopped|over the ACC", name)) for name in order] == [False] * fit + [True] * (8 - fit)
        picture(page, "ranked")

        page.locator(".ag-header-select-all:visible input").first.click()
        page.get_by_role("button", name="Compare").click()
        expect(page.get_by_text("Comparing 8 Runs")).to_be_visible()
        expect(page.locator(".parcoords .axis-title").last).to_have_text("objective")
        picture(page, "compared")

        page.goto(study)
        follow(page, "Compare MMDF's best")
        axes = page.locator(".parcoords .axis-title")
        expect(axes.last).to_have_text("objective")
        for name in ("maxima_per_class", "pi"):
            field = page.locator("input[role=combobox]").first
            field.click(force=True)
            field.fill(name)
            page.get_by_title(name, exact=True).last.click()
            page.keyboard.press("Escape")
            expect(axes.get_by_text(name, exact=True)).to_be_visible()
        picture(page, "parallel")

        page.goto(f"{experiment}/models?workflowType=machine_learning")
        expect(page.get_by_role("link", name=re.compile("^(mmac|mmdf|victim)$"))).to_have_count(6)
        picture(page, "models")
        page.get_by_role("link", name="mmac", exact=True).first.click()
        expect(page.get_by_text("report/mmac_asr")).to_be_visible()
        expect(page.get_by_text("Output: logits")).to_be_visible()
        expect(page.get_by_text('load_model("models:/m-')).to_be_visible()
        picture(page, "model")

        monkeypatch.setenv("MLFLOW_TRACKING_URI", local_uri(finished))
        version = mlflow.register_model(f"models:/{re.search('m-[0-9a-f]{32}', page.url)[0]}", "mine")
        page.goto(urljoin(page.url, f"#/models/mine/versions/{version.version}"))
        expect(page.get_by_text("Inputs (1)")).to_be_visible()
        expect(page.get_by_text("Outputs (1)")).to_be_visible()
        picture(page, "registered")
        assert "mmac" in assert_models_give_their_rows(finished, monkeypatch)

        winner = rows.query("defense == 'mmac' and is_winner and trigger == 'badnet'").set_index("split").run_id
        page.goto(f"{experiment}/runs/{winner['search']}/artifacts/badnet_seed_0/bounds.svg")
        page.wait_for_function(SHOWS_AN_ARTIFACT)
        drawing = finished / "artifacts" / winner["search"] / "artifacts/badnet_seed_0/bounds.svg"
        assert re.findall(r"activation (\d) of 3", drawing.read_text()) == ["1", "2", "3"]
        picture(page, "bounds")
