import csv
import io
import re
import shutil

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from commands import invoke
from mmac_ray.report import canvas, search_figures
from mmac_ray.report.table import Table
from mmac_ray.storage.folder import FORMAT


def test_the_report_is_self_contained_and_needs_only_the_stored_results(finished):
    page = (finished / "report.html").read_text()
    for name in ("report.html", "mlflow.db"):
        (finished / name).unlink()
    shutil.rmtree(finished / "artifacts")
    invoke("report", finished)
    assert (finished / "report.html").read_text() == page
    page = re.sub("<script>.*?</script>", "", page, flags=re.DOTALL)  # a browser test sees what those ask for
    assert all(link.startswith(("#", "data:")) for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert {
        "attacks",
        "trials",
        "results",
        "tuning",
        "samples",
        "activations",
        "histograms",
        "roc",
        "curves",
        "trade_off",
    } <= set(re.findall(r'id="(\w+)"', page))


def test_every_panel_is_a_pdf_and_an_svg_of_one_columns_width(built_in):
    drawings = list((built_in.folder / "figures").glob("*.svg"))
    assert len(drawings) == (built_in.folder / "report.html").read_text().count("<img alt=") > 10
    for drawing in drawings:
        assert float(re.search(r'width="([\d.]+)pt"', drawing.read_text())[1]) <= 3.5 * 72
        pdf = drawing.with_suffix(".pdf").read_bytes()
        assert pdf.startswith(b"%PDF") and b"/Type3" not in pdf


def test_the_report_says_what_its_attacks_objective_and_figures_are(built_in):
    page = (built_in.folder / "report.html").read_text()
    assert re.search(r"\| badnet \| badnet \| every class to the target \| \d \| 10 \|", page)
    assert "costs any victim more than 2 points of ACC is over the limit" in page
    assert re.search(r"MMDF at trial \d, the winner for MMDF, on the report split. Seed 0.", page)


def test_an_axis_in_percent_ends_at_0_and_100():
    figure, (ax,) = canvas.panels(1)
    ax.plot([100, 100], [0, 100])
    ax.set(xlabel="ACC (%)", ylabel="ASR (%)")
    canvas.plate(figure, "", "")
    assert (ax.get_xlim()[1], ax.get_ylim()) == (100, (0, 100))


def test_an_option_that_never_varied_has_no_importance():
    trials = [{"objective": number, "params": {"pi": number, "steps": 5, "kind": "same"}} for number in range(6)]
    assert search_figures._shares(trials).to_dict() == {"pi": pytest.approx(1)}


@settings(derandomize=True, max_examples=30)
@given(st.floats(-100, 100), st.floats(0, 200))
def test_a_tables_csv_has_plain_numbers_and_no_formula(mean, spread):
    rows = [["=1+1", f"{mean:+z.1f} ± {spread:.1f}", "1 of 2"], ["b", "–", "does not apply"]]
    header, first, second = csv.reader(io.StringIO(Table("", ["Name", "Δ", "Found"], rows, 1).csv()))
    assert header == ["Name", "Δ", "Δ ±", "Found", "Found of"]
    assert (first[0], *map(float, first[1:])) == ("'=1+1", round(mean, 1), round(spread, 1), 1, 2)
    assert second == ["b", "", "", "", ""]


def test_a_later_format_is_refused(finished):
    (finished / "outcome.json").write_text(f'{{"format": {FORMAT + 1}}}')
    assert "Upgrade mmac" in invoke("report", finished, code=2)
