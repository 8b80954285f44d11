import re
import shutil

from commands import invoke
from mmac_ray.storage.folder import FORMAT


def test_the_report_is_self_contained_and_needs_only_the_stored_results(finished):
    page = (finished / "report.html").read_text()
    for name in ("report.html", "mlflow.db"):
        (finished / name).unlink()
    shutil.rmtree(finished / "artifacts")
    invoke("report", finished)
    assert (finished / "report.html").read_text() == page
    assert all(link.startswith(("#", "data:")) for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert {"results", "tuning", "samples", "activations", "histograms", "roc", "curves", "trade_off"} <= set(
        re.findall(r'id="(\w+)"', page)
    )


def test_a_later_format_is_refused(finished):
    (finished / "outcome.json").write_text(f'{{"format": {FORMAT + 1}}}')
    assert "Upgrade mmac" in invoke("report", finished, code=2)
