"""The two promises: programs written for each release keep working, and what each stored opens whole."""

import ast
import importlib
import inspect
import json
import os
import runpy
import shutil
import subprocess
import sys
from types import SimpleNamespace

import mlflow
import numpy as np
import pandas as pd
import pytest
import torch
from playwright.sync_api import expect

import browser
import mmac
import mmac_ray
from benchmarks import keep, tables
from commands import CHECKOUT, invoke, run
from folders import assert_records_are_whole, client, entries, outcome, results
from mmac.attacks import ATTACKS
from mmac.core.schema import content_id
from mmac.defenses import DEFENSES
from mmac.guard.filters import FILTERS
from mmac.guard.signals import SIGNALS
from mmac.models.small_cnn import small_cnn
from mmac_ray.storage.folder import stored_study
from mmac_ray.study.resuming import resumed

page = browser.page
FIRST, SECOND = "f02735f", "4a5b92d"
MODULES = {FIRST: 100, SECOND: 218}
STUDY = {
    "name": "then",
    "model": "small_cnn",
    "train": {"epochs": 8, "batch_size": 32, "lr": 0.01},
    "attacks": {"trigger": "badnet", "poison_rate": 0.1},
    "defenses": ["mmac", "mmdf", "neural_cleanse"],
    "baselines": {"neural_cleanse": {"steps": 20}},
    "repair": {"steps": 20},
    "search": {"trials": 2},
    "resources": {"max_workers": 1},
}
OURS = {"ours": {"steps": 20, "watch": 0.33}, "doubting": {"steps": 20, "doubt": 0.3, "signal_eq4": 1}}
STORE = """
import json, sys, mlflow, numpy, pandas, torch, mmac
from mmac_ray.cli import app
from mmac_ray.tracking import local_uri
from pathlib import Path

assert mmac.__file__.startswith(sys.argv[1])
app(["sweep", "then.yaml", "--out", "study"], standalone_mode=False)
mlflow.set_tracking_uri(local_uri(Path("study")))
run_id = pandas.read_parquet("study/results.parquet").query("is_winner and split == 'report'").run_id.iloc[0]
mlflow.pyfunc.load_model(f"runs:/{run_id}/model").predict(numpy.load("x.npy")).to_parquet("verdicts.parquet")
mmac.load(next(Path("study/artifacts", run_id).rglob("guard/guard.json")).parent).save("guard")
if hasattr(mmac.RepairConfig, "mmdf"):  # the second release, whose default is our own guard
    from mmac.models.small_cnn import small_cnn
    model = small_cnn(1, 10, torch.nn.ReLU)
    model.load_state_dict(torch.load("weights.pt"))
    torch.set_num_threads(1)
    for name, options in json.loads(sys.argv[2]).items():
        ours = mmac.repair(model, *numpy.load("clean.npz").values(), mmac.RepairConfig(**options))
        ours.save(name)
        verdict = ours.predict(numpy.load("x.npy"))._asdict()
        pandas.DataFrame({key: field.numpy() for key, field in verdict.items()}).to_parquet(f"{name}.parquet")
"""
# The driver's own parts. They stay importable, but were never for programs to call (docs/architecture.md).
INTERNAL = ("jobs", "pool", "progress", "records", "repairers", "search", "sweep", "trainers", "materials")
INTERNAL += ("execution.pool",)  # the same, under its name in the second release
# Internals that came after the first release and that no page names: the only kind that may be deleted.
DELETED = {
    "mmac.guard.earning.Earned",
    "mmac.guard.fusion.Fusion",
    "mmac.guard.kept.Buffers",
    "mmac_ray.storage.folder.as_begun",
    "mmac_ray.study.contenders.Contender.is_method",
    "mmac_ray.study.presets.with_mmac_tuned",
}


@pytest.fixture(scope="module", params=[FIRST, SECOND])
def release(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param, numbered=True) / request.param
    folder.mkdir()
    archive = subprocess.run(["git", "-C", CHECKOUT, "archive", folder.name], capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs the commit {folder.name}, which this copy of the project lacks")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def as_released(release):
    return {"PYTHONPATH": f"{release}{os.pathsep}{release / 'distributed'}"}


@pytest.fixture(scope="module")
def stored(release, backdoored, tmp_path_factory):
    """A study, its logged models and a guard, written by the release's own code."""
    folder, x = tmp_path_factory.mktemp("stored"), backdoored.exam.images[::5]
    (folder / "then.yaml").write_text(json.dumps(STUDY))
    np.save(folder / "x.npy", x.numpy())
    np.savez(folder / "clean.npz", *backdoored.clean)
    torch.save(backdoored.model.state_dict(), folder / "weights.pt")
    run(
        sys.executable,
        "-c",
        STORE,
        release,
        json.dumps(OURS),
        cwd=folder,
        env=as_released(release) | {"MMAC_CACHE": str(folder)},
    )
    return SimpleNamespace(
        folder=folder, x=x, verdicts=pd.read_parquet(folder / "verdicts.parquet"), commit=release.name
    )


def definitions(path):
    for node in ast.parse(path.read_text()).body:
        targets = getattr(node, "targets", [getattr(node, "target", node)])
        names = (
            [getattr(node, "name", None)]
            if targets == [node]
            else [
                n.id for t in targets for n in ast.walk(t) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
            ]
        )
        yield from ((name, node) for name in names if name and not name.startswith("_"))


def assert_takes_the_same_arguments(node, now, where):
    if isinstance(node, ast.ClassDef):
        for member in node.body:
            if isinstance(member, ast.AnnAssign) and [getattr(base, "id", "") for base in node.bases] == ["NamedTuple"]:
                assert issubclass(now, tuple), where
            public = isinstance(member, ast.FunctionDef) and (member.name == "__init__" or member.name[0] != "_")
            if public and f"{where}.{member.name}" not in DELETED:
                assert_takes_the_same_arguments(
                    member, inspect.getattr_static(now, member.name), f"{where}.{member.name}"
                )
    elif isinstance(node, ast.FunctionDef) and inspect.isfunction(now := getattr(now, "__func__", now)):
        then, parameters = [argument.arg for argument in node.args.args], inspect.signature(now).parameters
        renamed = getattr(now, "new_names", {})  # which still takes the old keywords
        assert list(parameters)[: len(then)] == [renamed.get(name, name) for name in then], where
        assert all(p.default is not p.empty or "VAR" in p.kind.name for p in list(parameters.values())[len(then) :]), (
            where
        )


def test_every_released_module_has_its_names_and_they_take_their_arguments(release):
    files = [
        (path, root)
        for root, name in ((release, "mmac"), (release / "distributed", "mmac_ray"))
        for path in (root / name).rglob("*.py")
    ]
    assert len(files) == MODULES[release.name]
    for path, root in files:
        name = ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
        if path.stem != "__main__":
            module = importlib.import_module(name)
            for attribute, node in definitions(path):
                if f"{name}.{attribute}" in DELETED:
                    continue
                now = getattr(module, attribute)
                if name.removeprefix("mmac_ray.") not in INTERNAL:
                    assert_takes_the_same_arguments(node, now, f"{name}.{attribute}")


def test_what_was_deleted_is_in_neither_the_first_release_nor_any_page(release):
    files = [release / "README.md", *release.glob("docs/*.md"), *release.glob("sweeps/*")]
    files += release.rglob("*.py") if release.name == FIRST else []
    text = "".join(path.read_text() for path in files if path.is_file())
    assert [name for name in DELETED if name.rpartition(".")[2] in text] == []


def test_old_paths_work_in_every_form_of_import_in_a_new_process():
    program = """
import mmac, mmac_ray, pickle
assert mmac.errors.MMACError is mmac.MMACError and mmac_ray.presets.SCALES
from mmac.repair import fit
import mmac.baselines.nad
from mmac.specs import *
assert callable(mmac.repair) and mmac.baselines.nad.NAD and DatasetSpec and VictimSpec
assert pickle.loads(b"cmmac.config\\nRepairConfig\\n.") is mmac.RepairConfig
import mmac.maxima, mmac.method.maxima, ray.cloudpickle
assert all(pickle.loads(ray.cloudpickle.dumps(module)) is module for module in (mmac, mmac.maxima, mmac_ray))
mmac.maxima.BLOCK = 7
assert mmac.method.maxima.BLOCK == 7
import mmac.no_such_module
"""
    assert run(sys.executable, "-c", program, code=1).endswith("No module named 'mmac.no_such_module'\n")


@pytest.mark.parametrize("recipe", ["RepairConfig", "RepairConfig.published"])
def test_a_released_configuration_keeps_its_hash_which_names_an_adaptive_victim(recipe, release):
    program = f"import mmac; from mmac.schema import content_id; config = mmac.{recipe}(steps=20)"
    program += "; print(content_id(config), config.model_dump_json())"
    name, stored = run(sys.executable, "-c", program, cwd=release, env=as_released(release)).split(maxsplit=1)
    assert content_id(mmac.RepairConfig.stored(stored.encode())) == name


def test_the_released_scripts_go_on_with_the_studies_that_they_began(release, monkeypatch):
    for registry in (ATTACKS, DEFENSES):
        monkeypatch.setattr(registry, "own", {})
    for script in release.glob("sweeps/own_ideas.py"):  # which makes its own classes known
        runpy.run_path(str(script))
    describe = """
import json, pathlib, runpy, sys
def studies(script):
    found = runpy.run_path(str(script))
    for each in found["STUDIES"].values() if "STUDIES" in found else [found["STUDY"]]:
        yield from each if isinstance(each, list) else [each]
found = [study for script in pathlib.Path("sweeps").glob("*.py") for study in studies(script)]
print(json.dumps({s.name: s.model_dump(mode="json", exclude_unset="given" in sys.argv) for s in found}))
"""
    then = json.loads(run(sys.executable, "-c", describe, cwd=release, env=as_released(release)))
    now = json.loads(run(sys.executable, "-Pc", describe, "given", cwd=release))
    assert len(then) > 20
    assert then.keys() == now.keys()
    for name, stored in then.items():
        begun = mmac_ray.Study.stored(stored)
        assert begun.repair == mmac.RepairConfig.stored(stored["repair"])
        assert begun.repair == mmac.RepairConfig.thorough() or release.name == SECOND
        assert resumed(mmac_ray.Study(**now[name]), begun) == begun


@pytest.mark.parametrize("settings", [[], ["--set", "repair.steps=7"]], ids=["as it is", "changed"])
def test_the_released_built_in_study_goes_on_as_it_began(settings, release, tmp_path, monkeypatch):
    describe = """
import json, sys
from mmac_ray import presets
study = presets.built_in()
study = study.but(repair=study.repair.but(steps=7)) if sys.argv[1:] else study
study = getattr(presets, "with_mmac_tuned", lambda study: study)(study)
print(json.dumps({"format": 1, "id": "id", "inputs": {}, "study": study.model_dump(mode="json")}))
"""
    stored = run(sys.executable, "-c", describe, *settings, env=as_released(release), cwd=release)
    (tmp_path / "study.json").write_text(stored)
    monkeypatch.setattr("mmac_ray.cli.launch.prepare", lambda study, folder: asked.append(study) or sys.exit())
    asked, begun = [], stored_study(tmp_path)
    invoke("sweep", "--out", tmp_path, *settings)
    assert asked == [begun]


@pytest.mark.slow
@pytest.mark.parametrize("script", ["adaptive", "comparison", "leaky_relu", "x2x"])
def test_a_released_script_runs_unchanged(script, release, tmp_path):
    assert "Best configuration" in run(
        sys.executable, release / "sweeps" / f"{script}.py", "--scale", "demo", cwd=tmp_path, timeout=1800
    )


def test_a_released_guard_answers_as_it_did(stored, tmp_path):
    guards = {"guard": stored.verdicts}
    if stored.commit == SECOND:
        guards |= {name: pd.read_parquet(stored.folder / f"{name}.parquet") for name in OURS}
    for folder, expected in guards.items():
        assert expected.flagged.any()
        assert_answers(guard := mmac.load(stored.folder / folder), stored.x, expected)
        guard.save(tmp_path / folder)
        assert_answers(mmac.load(tmp_path / folder), stored.x, expected)


def assert_answers(guard, x, expected):
    for name, field in guard.predict(x)._asdict().items():
        torch.testing.assert_close(field, torch.tensor(expected[name].to_numpy()), atol=1e-4, rtol=1e-4)


def test_a_program_that_sets_watch_or_doubt_gets_the_released_guard(stored, backdoored):
    if stored.commit == FIRST:
        pytest.skip("that release has neither option")
    model = small_cnn(1, 10, torch.nn.ReLU)
    model.load_state_dict(torch.load(stored.folder / "weights.pt"))
    for name, options in OURS.items():
        guard = mmac.repair(model, *backdoored.clean, mmac.RepairConfig(**options))
        assert_answers(guard, stored.x, pd.read_parquet(stored.folder / f"{name}.parquet"))
    assert (guard.predict(stored.x).changed & ~guard.predict(stored.x).flagged).any()


def test_the_released_signals_and_filters_are_still_functions(guard, backdoored):
    from mmac.guard.signals.seen import see_all

    from mmac.guard.filters import speckle
    from mmac.guard.signals import peaks

    seen, x = see_all(guard.network, backdoored.images), backdoored.images
    assert torch.equal(peaks.score(seen, peaks.learn(seen)), SIGNALS["peaks"]().fit(seen).score(seen))
    assert torch.equal(speckle.apply(x, speckle.learn(x, 0.1)), FILTERS["speckle"]().fit(x, 0.1)(x))


@pytest.mark.parametrize("release", [SECOND], indirect=True)
def test_the_released_result_files_give_the_released_tables(release):
    for path in (release / "README.md", *release.glob("docs/*.md")):
        assert tables.rebuilt(path.read_text(), release / "results") == path.read_text()
    assert tables.MARKED.search((release / "README.md").read_text())


def test_a_released_study_is_reported_loaded_and_resumed(stored, sweep, tmp_path):
    folder = shutil.copytree(stored.folder / "study", tmp_path / "study")
    before, work, table = results(folder), entries(folder, "results"), (folder / "tables" / "results.md").read_text()
    assert "Neural Cleanse was given the target class" in invoke("report", folder)
    assert (folder / "tables" / "results.md").read_text() == table

    guard, victim = (before.query(q).run_id.iloc[0] for q in ("is_winner and split == 'report'", "defense == 'none'"))
    models = [client(folder).download_artifacts(run_id, "model") for run_id in (guard, victim)]
    loader = mlflow.models.Model.load(models[0]).flavors["python_function"]["loader_module"]
    assert loader == {FIRST: "mmac_ray.pyfunc", SECOND: "mmac_logged"}[stored.commit]
    verdicts, logits = (mlflow.pyfunc.load_model(model).predict(stored.x.numpy()) for model in models)
    pd.testing.assert_frame_equal(verdicts, stored.verdicts, atol=1e-4)
    assert (logits.argmax(1) == verdicts.label)[~verdicts.flagged].all()

    output = sweep(stored.folder / "then.yaml", "--out", folder, "--set", "search.trials=3")
    assert "trained 0 victims, and ran 1 repairs and 0 baselines" in output
    assert entries(folder, "results").items() >= work.items()
    assert "results were computed by another version of mmac" in output
    with pytest.raises(mmac.MMACError, match="results that its commit did not compute"):
        keep.keep(folder, tmp_path)
    kept = "split == 'search' and trial != 2 or defense == 'neural_cleanse'"
    columns = before.columns.drop("is_winner")
    pd.testing.assert_frame_equal(
        *(rows.query(kept)[columns].reset_index(drop=True) for rows in (results(folder), before))
    )
    assert len(outcome(folder)["trials"]) == 3
    assert_records_are_whole(folder)


@pytest.mark.slow
def test_a_released_study_opens_in_the_mlflow_ui(stored, page, tmp_path):
    folder = shutil.copytree(stored.folder / "study", tmp_path / "study")
    winner = results(folder).query("is_winner and split == 'report'").run_id.iloc[0]
    with browser.mlflow_ui(folder, page, tmp_path / "log") as experiment:
        page.get_by_text("study · then").click()
        page.wait_for_url("**/runs/*")
        page.goto(f"{page.url.partition('?')[0]}/artifacts/figures/roc.png")
        page.wait_for_function(browser.SHOWS_AN_ARTIFACT)
        page.goto(f"{experiment}/runs/{winner}/artifacts/model/MLmodel")
        expect(page.get_by_text("loader_module")).to_be_visible()


@pytest.mark.slow
@pytest.mark.parametrize("grid", [False, True], ids=["built-in", "every attack and defense"])
def test_the_same_seeds_give_the_releases_rows(grid, release, tmp_path):
    from PIL import Image

    Image.fromarray(np.eye(16, dtype=np.uint8) * 200).save(tmp_path / "line.png")
    study = STUDY | {
        "attacks": [
            {"trigger": ["chessboard", "badnet", "blend", "wanet", "input_aware", "clean_label", "none"]},
            {"trigger": "badnet", "mapping": ["one2one", "all2all"], "poison_rate": 0.2},
            {"trigger": "custom", "pattern": "line.png", "poison_rate": 0.1},
            {"trigger": "badnet", "poison_rate": 0.1, "adaptive_beta": 1, "adaptive_rounds": 2, "adaptive_steps": 40},
        ],
        "defenses": ["mmac", "mmdf", "mmbm", "neural_cleanse", "nad", "fine_pruning", "ibau"],
        "resources": {},
    }
    (tmp_path / "grid.yaml").write_text(json.dumps(study))
    for name, env in (("then", as_released(release)), ("now", {})):
        command = (sys.executable, "-m", "mmac_ray", "sweep", *["grid.yaml"] * grid, "--out", name)
        command += ("--set", "repair.recipe=thorough", "--set", "search.tune=null") * (
            name == "now" and release.name == FIRST
        )
        run(*command, cwd=tmp_path, env=env | {"MMAC_CACHE": str(tmp_path / name)}, timeout=1800)
    then = results(tmp_path / "then").drop(columns=["seconds", "run_id"])
    now = results(tmp_path / "now").query("in_grid").reset_index(drop=True)  # without an adaptive attack's plain twin
    if release.name == FIRST:  # the two releases sort a victim's rows differently, and we follow the second
        order = ["victim", "split", "defense", "trial"]
        then, now = (rows.sort_values(order, ignore_index=True) for rows in (then, now))
    pd.testing.assert_frame_equal(now[then.columns], then, check_exact=True)
