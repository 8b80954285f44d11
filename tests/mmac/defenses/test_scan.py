import json

import pytest
import torch
from torch import nn

import mmac
from benchmarks.keep import RESULTS, read
from commands import invoke
from mmac.core.hardware import CPU
from mmac.defenses.scan import MEASURED
from mmac.graph.network import Network
from mmac.guard.probes.trigger_inversion import p_value, search
from mmac.method.suspect import Suspect


def test_the_command_names_the_target_and_gives_its_record(backdoored, files):
    names = [f"digit {c}" for c in range(10)]
    command = ["scan", "--model", "small_cnn", "--weights", files / "model.pt", "--clean", files / "clean"]
    output = invoke(*command, "--classes", ",".join(names))
    assert f"Likely backdoored, toward the class {names[backdoored.victim.attack.target]}" in output
    assert f"found {MEASURED['found']} of {MEASURED['backdoored']} backdoors" in output
    finding = json.loads(invoke(*command, "--format", "json", "--set", "level=1e-12"))
    assert (finding["backdoored"], finding["classes"]) == (False, [backdoored.victim.attack.target])


def test_an_alarm_on_weak_evidence_says_possibly(files, monkeypatch):
    monkeypatch.setattr("mmac.cli.scan_command.LIKELY", 1e-30)
    command = ["scan", "--model", "small_cnn", "--weights", files / "model.pt", "--clean", files / "clean"]
    assert "Possibly backdoored, toward the class" in invoke(*command, "--set", "steps=5")


def test_a_clean_model_is_neither_accused_nor_called_safe(train_victim, backdoored):
    finding = mmac.scan(train_victim("none").model, backdoored.images, backdoored.labels)
    assert not finding.backdoored
    assert finding.p_value > 0.02
    assert "No answer of it means that a model is safe" in finding.note


def test_the_rates_that_it_states_are_those_measured():
    rows = [read(path).rows.query("defense == 'scan' and ~attack_failed") for path in RESULTS.glob("*.json")]
    rows = [each.assign(tpr=each.tpr * each.named_target.fillna(1)) for each in rows]
    hits, alarms = ([value for each in rows for value in each[column].dropna()] for column in ("tpr", "fpr"))
    counted = [sum(map(bool, hits)), len(hits), sum(map(bool, alarms)), len(alarms)]
    assert counted == list(MEASURED.values())


def test_classes_that_share_a_trigger_give_it_to_the_backdoors_target(guard, backdoored):
    found = search(Suspect(guard.network, backdoored.images, backdoored.labels, ""), 4, 30, 0)["patch"]
    assert found.classes[found.best] == backdoored.victim.attack.target


def test_p_values_of_gaussian_classes_are_no_smaller_than_uniform():
    values = torch.randn(2000, 10, generator=torch.Generator().manual_seed(0))
    assert 0.03 < sum(p_value(each, 0) <= 0.05 for each in values) / len(values) < 0.065


def test_too_few_classes_are_refused(backdoored):
    model = nn.Sequential(nn.Flatten(), nn.Linear(256, 8), nn.ReLU(), nn.Linear(8, 3))
    with pytest.raises(mmac.MMACError, match="fewer than three others"):
        mmac.scan(model, backdoored.images)


def test_a_warp_is_found_by_the_search_for_one(train_victim, backdoored):
    victim = train_victim("wanet", poison_rate=0.2, strength=1)
    network = Network.of(victim.model, backdoored.images.shape[1:], CPU)
    found = search(Suspect(network, backdoored.images, backdoored.labels, ""), 10, 30, 0, kinds=["warp"])["warp"]
    assert found.classes[found.best] == victim.attack.target
    assert found.p_value < 0.005
