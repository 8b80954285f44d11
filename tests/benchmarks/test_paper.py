"""The paper's table: its studies, its pieces without Ray, and our figures beside the published ones."""

import sys

import pandas as pd
import pytest
import torch
import typer

from benchmarks import gpu, keep, paper, tables
from benchmarks.beside_paper import PUBLISHED, beside_paper
from benchmarks.copied import copied
from commands import CHECKOUT, run
from mmac import RepairConfig
from mmac_ray.study.defense_specs import defense_specs
from sweeps.paper import STUDIES

BRIEF = [
    "train.epochs=4",
    "attacks.poison_rate=0.1",
    "repair={recipe: published, steps: 3, maxima_steps: 2, maxima_per_class: 5}",
]


def test_the_studies_are_the_papers_table_and_search_nothing():
    published, ours = STUDIES["paper"]
    theirs = PUBLISHED.query("table == 'comparison'")
    assert [published.attack_label(spec) for spec in published.victims()] == [*theirs.attack.unique()] * 5
    assert {"none", *published.defenses} == set(theirs.defense)
    assert published.repair == RepairConfig.published()
    assert (published.victims(), published.splits) == (ours.victims(), ours.splits)
    assert max(each.trials for study in (published, ours) for each in defense_specs(study)) == 1
    options = {each.name: each.options for each in defense_specs(published)}
    images = {name: each["clean_per_class"] for name, each in options.items() if name != "mmdf"}
    assert images == {"neural_cleanse": 500, "nad": 200, "fine_pruning": 500, "ibau": 100, "mmbm": 50}
    assert options["fine_pruning"]["epochs"] == 0


def test_pieces_that_are_cut_short_add_up_to_the_unbroken_result(tmp_path, monkeypatch):
    def piece(name, minutes):
        monkeypatch.setenv("MMAC_CACHE", str(tmp_path / name / "cache"))
        chosen = {"attack": ["badnet"], "defense": ["mmdf", "fine_pruning"], "only": "published", "scale": "demo"}
        try:
            paper.main(minutes=minutes, settings=BRIEF, out=tmp_path / name, **chosen)
        except typer.Exit as end:
            return end.exit_code
        return 0

    def figures(name):
        rows = pd.concat(keep.read(path).rows for path in (tmp_path / name).glob("*.json"))
        return rows.drop_duplicates("defense").set_index("defense").sort_index()[["acc", "asr", "pacc", "fpr"]]

    assert piece("whole", 10) == 0
    # Each piece's time is up as soon as it has passed its first look at the clock.
    codes, looks, check = [], [], paper._check
    monkeypatch.setattr(paper, "_check", lambda deadline: check(deadline) if looks else looks.append(deadline))
    while not codes or codes[-1]:
        looks.clear()
        codes.append(piece("cut", 0))
        assert len(codes) < 40
    assert codes[:8] == [paper.UNFINISHED] * 8
    assert list(figures("cut").index) == ["fine_pruning", "mmac", "mmdf", "none"]
    pd.testing.assert_frame_equal(figures("cut"), figures("whole"))
    assert not list((tmp_path / "cut" / "cache" / "checkpoints").iterdir())
    page = tables.rebuilt("<!-- table: paper:comparison demo-* -->\n<!-- end -->", tmp_path / "cut")
    assert f"| {figures('cut').asr['mmac']:.1f} (2.2) |" in page


def test_a_piece_needs_neither_ray_nor_mlflow_and_names_a_wrong_choice():
    program = "import runpy, sys; sys.modules.update(ray=None, mlflow=None, optuna=None); import benchmarks.gpu\n"
    program += "runpy.run_module('benchmarks.paper', run_name='__main__')"
    assert "Did you mean 'badnet'?" in run(sys.executable, "-c", program, "--attack", "badnets", cwd=CHECKOUT, code=2)


def test_the_short_recipe_and_a_failed_attack_are_kept_apart_from_the_papers_figures():
    def kept(repair, *rows):
        columns = ["seed", "attack_failed", "defense", "acc", "asr"]
        rows = pd.DataFrame(rows, columns=columns).assign(attack="badnet", pacc=None, fpr=None)
        return keep.Kept(rows.assign(victim=rows.seed, title=rows.defense), {"repair": repair})

    table = beside_paper(
        "comparison",
        [
            kept({"steps": 900}, (0, False, "mmac", 88, 2), (1, False, "mmac", 90, 4), (2, True, "mmac", 50, 0)),
            kept({}, (0, False, "mmac", 91, 30)),
        ],
    )
    assert table.header[2:] == ["badnet", "badnet (failed)"]
    assert [table.rows[index] for index in (0, 2, 4, 5)] == [
        ["", "seeds", "2", "1"],
        ["", "ASR", "3.0 ± 1.4 (2.2)", "0.0 (2.2)"],
        ["mmac, short recipe", "ACC", "91.0", "–"],
        ["", "ASR", "30.0", "–"],
    ]


@pytest.mark.skipif(torch.cuda.is_available(), reason="the machine has a GPU")
def test_without_a_gpu_its_benchmark_says_so_and_writes_nothing(tmp_path, capsys):
    gpu.run(None, out=tmp_path)
    assert "finds no GPU" in capsys.readouterr().out
    assert not list(tmp_path.iterdir())


def test_the_packed_benchmarks_need_no_library_that_only_studies_have():
    absent = ["ray", "mlflow", "optuna", "matplotlib", "plotly"]
    program = f"import sys; sys.modules.update(dict.fromkeys({absent})); import benchmarks.paper, benchmarks.gpu"
    assert run(sys.executable, "-c", program, cwd=CHECKOUT) == ""


def test_a_copied_table_names_each_of_its_defenses():
    names = [row[0] for row in copied("comparison").rows if row[1] == "ACC"]
    assert {"Undefended", "NAD", "MMBM", "MMAC", "MMDF", "MMDF, untuned"} < set(names)
    assert all(names)
