import re
import runpy
import sys

import pytest

from commands import BIN, CHECKOUT, invoke, run
from mmac.core.errors import MMACError
from mmac.guard.config import RepairConfig
from mmac.training.config import TrainConfig
from mmac_ray.cli.script import _within
from mmac_ray.study.context import gather
from mmac_ray.study.files import read_study, resolve
from mmac_ray.study.schema import Study

TEXT = """\
name: étude
train: {lr: 0.001}
attacks:
  - {trigger: badnet, mapping: [all2one, all2all]}
  - {trigger: none}
seeds: [0, 1]
"""


@pytest.fixture
def parse(tmp_path):
    def parsed(text, *settings, encoding="utf-8"):
        (tmp_path / "study.yaml").write_bytes(text.encode(encoding))
        return resolve(read_study(tmp_path / "study.yaml"), settings)

    return parsed


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_file_as_people_save_and_type_it(encoding, parse):
    typed = (
        TEXT.replace("0.001", "1e-3")
        .replace("badnet", "BadNet")
        .replace("seeds", "Seeds")
        .replace("all2all", "ALL2ALL")
    )
    assert parse(typed.replace("\n", "\r\n"), encoding=encoding) == parse(TEXT)
    assert len(parse(TEXT).victims()) == 6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("serach: {trials: 2}", "unknown key 'serach'. Did you mean 'search'"),
        ("repair: {alhpa: 2}", "repair: unknown key 'alhpa'. Did you mean 'alpha'"),
        ("repair: {pi: 1.5}", "repair.pi: .* less than or equal to 1, but it is 1.5"),
        ("repair: {steps: true}", "takes a number"),
        ("attacks: [{trigger: badnett}]", "Did you mean 'badnet'"),
        ("attacks: [{trigger: clean_label, mapping: all2all}]", "all2one"),
        ("attacks: [{trigger: []}]", "empty list"),
        ("seeds: [0]\nseeds: [1]", 'line 2: found duplicate key "seeds"'),
        ("seeds: [0]\nSEEDS: [1]", "given twice"),
        ("seeds: [1, 1]", "same entry twice"),
        ("search: {space: {pi: {uniform: [0.9, 2]}}}", "pi: .* less than or equal to 1"),
        ("search: {space: {steps: {uniform: [1, 9]}}}", r"Use \{int"),
        ("search: {space: {alpha: 1.2}}", "list of choices"),
        ("attacker: {}", "needs an attack with adaptive_beta"),
        ("train:\n\tepochs: 2", "line 2.*spaces"),
        ("- a list", "holds no study"),
        ("name: !!python/object/apply:os.getcwd []", "could not determine a constructor"),
        (f"attacks: {{trigger: badnet, target: {[*range(999)]}, source: {[*range(999)]}}}", "998,001.*limit is 10,000"),
        ("a0: &a0 [x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 10}]\n" for i in range(12)), "aliases"),
    ],
    ids=lambda value: value[:30],
)
def test_an_invalid_study_is_refused_with_its_cause(text, message, parse):
    with pytest.raises(MMACError, match=message):
        parse(text)


def test_a_legacy_code_page_is_not_guessed(parse):
    with pytest.raises(MMACError, match=r"Line 1 of .* is not UTF-8"):
        parse(TEXT, encoding="cp1252")


def test_set_reaches_keys_list_entries_and_recipes(parse):
    study = parse(TEXT, "Train.Epochs=7", "attacks.0.poison_rate=[1e-2, 0.1]", "repair={recipe: published, seed: 3}")
    assert (study.train.epochs, study.train.lr) == (7, 0.001)
    assert [attack.poison_rate for attack in study.attacks] == [0.01, 0.1, 0.01, 0.1, None]
    assert study.repair == RepairConfig.published(seed=3)
    assert len({study.attack_label(victim) for victim in study.victims()}) == 5
    assert parse("train: {recipe: published}").train == TrainConfig.published()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["dataset={name: gtsrb, path: nowhere}"], "no data at nowhere"),
        (["dataset=gtsrb"], "needs its files"),
        (["attacks.target=10"], "Use 0 to 9"),
        (["baselines.nad.epoks=2"], "Did you mean 'epochs'"),
        (["model=torchvision:alexnet"], "fails on a batch"),
    ],
)
def test_what_only_the_data_can_show_is_refused_before_training(settings, message):
    with pytest.raises(MMACError, match=message):
        gather(resolve({"attacks": [{"trigger": "badnet"}]}, settings))


def test_a_victims_id_follows_what_determines_it_and_nothing_else():
    def identity(*settings):
        study = resolve({"attacks": [{"trigger": "badnet"}]}, settings)
        return gather(study).victim_id(study.victims()[0])

    assert identity() == identity("name=other", "repair.steps=3", "search.trials=2", "attacks.train={epochs: 3}")
    changes = ["seeds=1", "train.epochs=4", "dataset.size=12", "model.activation=leaky_relu", "attacks.poison_rate=0.3"]
    assert len({identity(), *map(identity, changes)}) == 6


@pytest.mark.parametrize(("knows", "ids"), [("guard", 2), ("bounds", 1)])
def test_a_victim_that_trained_against_an_earlier_guard_is_not_reused(knows, ids, monkeypatch):
    study = resolve({"attacks": [{"trigger": "badnet", "adaptive_beta": 1, "adaptive_knows": knows}]}, [])
    context, spec = gather(study), study.victims()[-1]
    before = context.victim_id(spec)
    monkeypatch.setattr("mmac_ray.study.context.FORMAT", 99)
    assert len({before, context.victim_id(spec)}) == ids


def test_a_dry_run_prints_the_plan_and_writes_nothing(tmp_path):
    output = run(BIN / "mmac", "sweep", CHECKOUT / "sweeps" / "example.yaml", "--dry-run", cwd=tmp_path)
    assert "Victims:  10: badnet, badnet one2one" in output
    assert not list(tmp_path.iterdir())


def test_a_dry_run_that_has_its_data_estimates_the_time(tmp_path):
    output = run(BIN / "mmac", "sweep", "--dry-run", cwd=tmp_path)
    assert re.search("Time: +(under a minute|about [0-9]+ minutes) on this machine", output)
    assert not list(tmp_path.iterdir())


def test_help_and_refusal_import_nothing_heavy():
    code = "import sys; from mmac_ray.cli.commands import app\n"
    code += "try: app(['sweep', '--set', 'x=1'])\nfinally: print(*sys.modules)"
    assert not {"torch", "ray", "mlflow", "numpy", "pandas"} & set(run(sys.executable, "-c", code, code=2).split())
    assert all(command in invoke("--help") for command in ("sweep", "report", "ui", "repair", "predict"))


@pytest.mark.parametrize(
    "script", ["adaptive", "comparison", "x2x", "leaky_relu", pytest.param("other_datasets", marks=pytest.mark.slow)]
)
def test_every_paper_scale_study_passes_a_dry_run(script, request, tmp_path, monkeypatch, capsys):
    path = CHECKOUT / "sweeps" / f"{script}.py"
    data = ["--data", request.getfixturevalue("real_data")] if script == "other_datasets" else []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(part) for part in (path, "--scale", "paper", "--dry-run", *data)])
    with pytest.raises(SystemExit, match=r"^0$"):
        runpy.run_path(str(path), run_name="__main__")
    output = capsys.readouterr().out
    assert "resnet18" in output
    assert "50 epochs of adam" in output
    for studies in runpy.run_path(str(path))["STUDIES"].values():
        for study in [studies] if isinstance(studies, Study) else studies:
            assert resolve(study.model_dump(mode="json")) == study


def test_a_folder_of_data_sets_tells_cifar10_from_cifar100(tmp_path):
    for name in ("cifar100", "Tiny-ImageNet200"):
        (tmp_path / name).mkdir()
    assert _within(tmp_path, "cifar10") == tmp_path / "cifar10"
    (tmp_path / "cifar_10.zip").touch()
    found = [_within(tmp_path, name).name for name in ("cifar10", "cifar100", "tiny_imagenet")]
    assert found == ["cifar_10.zip", "cifar100", "Tiny-ImageNet200"]
