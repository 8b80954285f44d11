import re

import nbformat
import pytest
from nbclient import NotebookClient

import mmac_ray
from commands import CHECKOUT


@pytest.mark.slow
def test_the_notebook_goes_from_a_study_to_its_winner_in_repair(tmp_path):
    notebook = nbformat.read(CHECKOUT / "examples" / "study.ipynb", as_version=4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    study, frame, heat_map, victim, winner = (cell.outputs for cell in notebook.cells if cell.cell_type == "code")
    assert "Grid over pi × maxima_per_class" in "".join(output.get("text", "") for output in study)
    assert frame[-1].data["text/html"].count("<td>badnet</td>") == 6
    assert all("image/png" in outputs[-1].data for outputs in (heat_map, victim))
    rows = mmac_ray.open(tmp_path / "runs" / "notebook").dataframe.query("split == 'report' and cell.isna()")
    expected = [rows.query(query).asr.item() for query in ("defense == 'none'", "defense == 'mmdf' and is_winner")]
    assert re.findall(r"ASR, \w+: (\S+)%", "".join(output.text for output in winner)) == [f"{x:.1f}" for x in expected]
    assert expected[0] > 90 > expected[1]
