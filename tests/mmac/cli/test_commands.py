import csv
import io
import json
import shutil
from datetime import date

import numpy as np
import pytest
import torch
from PIL import Image

import mmac
from commands import invoke
from mmac.guard.config_file import dumps
from mmac.models.build import Normalised


def test_repair_then_predict_in_each_format(backdoored, guard, repair_command, tmp_path):
    names = [f"=class {c}" for c in range(10)]
    output = repair_command("--set", "steps=120", classes=",".join(names))
    assert "The repair will take under a minute" in output
    assert f"Threshold: {guard.summary.threshold:.3f}" in output
    accusation = f"A trigger was found toward the class {names[backdoored.victim.attack.target]},"
    assert accusation in output and accusation in (tmp_path / "guard" / "report.html").read_text()
    pictures = (tmp_path / "guard" / "report.html").read_text().count('alt="what the trigger changes"')
    assert pictures == len(guard.summary.triggers) > 0
    assert f"{guard.summary.accuracy_before:.1f}% before" in output
    assert f"Expected false-positive rate: {guard.summary.false_positive_rate:.2%}\n" in output

    (tmp_path / "new").mkdir()
    x = (backdoored.exam.images[::5] * 255).round().byte()
    for index, image in enumerate(x):
        Image.fromarray(image[0].numpy()).save(tmp_path / "new" / f"{index}.png")
    expected, command = guard.predict(x), ("predict", tmp_path / "guard", tmp_path / "new")
    assert 0 < expected.flagged.sum() < len(x)
    rows = json.loads(invoke(*command, "--format", "json"))
    assert [(row["label"], row["flagged"]) for row in rows] == list(
        zip(expected.label.tolist(), expected.flagged.tolist(), strict=True)
    )
    assert [row["score"] for row in rows] == pytest.approx(expected.score.tolist(), abs=1e-4)
    assert [row["class"] for row in csv.DictReader(io.StringIO(invoke(*command, "--format", "CSV")))] == [
        f"'{names[c]}" for c in expected.label
    ]
    assert invoke(*command).count(" yes ") == expected.flagged.sum() + expected.changed.sum()
    assert [row["changed"] for row in rows] == expected.changed.tolist()
    assert guard.record.cost() in output

    (tmp_path / "new" / "0.png").write_text("broken")
    output = invoke(*command, code=1)
    assert "0.png is not a readable image" in output
    assert f"{len(x) - 1}.png" in output, "one broken image must not stop the rest"


def test_a_gaussian_threshold_says_that_its_rate_is_assumed(repair_command):
    assert "if the scores are Gaussian" in repair_command("--set", "steps=2", "--set", "threshold=gaussian")


def test_predict_answers_before_it_has_read_everything(guard, files, tmp_path, monkeypatch):
    from mmac.cli import predict_command as cli
    from mmac.data import user

    decoded, decode = [], user.decode
    monkeypatch.setattr(user, "decode", lambda *arguments: decoded.append(1) or decode(*arguments))
    next(cli._verdicts(guard, [files / "clean"], [0], []))
    assert len(decoded) == cli.BATCH


def test_a_model_file_with_a_neighbour_and_normalisation(backdoored, repair_command, tmp_path):
    (tmp_path / "neighbour.py").write_text("from mmac.models.small_cnn import small_cnn as cnn\n")
    (tmp_path / "mine.py").write_text(
        "import torch\nfrom neighbour import cnn\ndef build():\n    return cnn(1, 10, torch.nn.ReLU)\n"
    )
    repair_command(model=f"{tmp_path}/mine.py:build", mean="0.01", std="0.9", size="16x16")
    (tmp_path / "mine.py").unlink()
    expected = Normalised(backdoored.model, [0.01], [0.9])(backdoored.images)
    for model in (None, backdoored.model):
        logits = mmac.load(tmp_path / "guard", model).network.logits(backdoored.images)
        torch.testing.assert_close(logits, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "smal_cnn"}, "Did you mean 'small_cnn'"),
        ({"model": "torchvision:resnet81"}, "Did you mean 'resnet"),
        ({"model": "gone.py:build"}, "no model file gone.py"),
        ({"weights": None}, "--weights"),
        ({"clean": "nowhere"}, "no clean images at nowhere"),
        ({"mean": "a,b"}, "not a list of numbers"),
        ({"mean": "1,2"}, "2 values for 1 channels"),
        ({"mean": "9", "std": "0.01"}, "chance"),
        ({"size": "big"}, "not a size"),
        ({"set": "thetta=0.1"}, "Did you mean 'theta'"),
        ({"set": "pi=2"}, "pi: Input should be less than or equal to 1"),
    ],
)
def test_bad_options(options, message, repair_command, tmp_path):
    assert message in repair_command(code=2, **options)
    assert not (tmp_path / "guard").exists()


def test_a_configuration_file_is_whole_and_set_goes_over_it(repair_command, tmp_path):
    config = mmac.RepairConfig.mmdf(steps=50, pi=0.91, lambda_schedule="cosine")
    (tmp_path / "winner.json").write_text(dumps(config))
    repair_command(config=tmp_path / "winner.json")
    assert mmac.load(tmp_path / "guard").record.config == config.but(steps=3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("pi: 0.9", "is not JSON"),
        ('{"pie": 1}', "Did you mean 'pi'"),
        ('{"format": 2}', "Upgrade"),
        ("[]", "no options"),
    ],
)
def test_a_bad_configuration_file(text, message, repair_command, tmp_path):
    (tmp_path / "config.json").write_text(text)
    assert message in repair_command(code=2, config=tmp_path / "config.json")


def test_a_guard_is_replaced_only_by_force(repair_command, backdoored, tmp_path):
    np.savez(tmp_path / "few.npz", images=backdoored.clean.images[::5], labels=backdoored.clean.labels[::5])
    assert "too few for θ" in repair_command(clean=tmp_path / "few.npz")
    assert "--force" in repair_command(code=2)
    assert "too few" not in repair_command("--force")


def test_evaluate_gives_the_exams_figures(guard, backdoored, tmp_path):
    exam, target = backdoored.exam, backdoored.victim.attack.target
    guard.save(tmp_path)
    np.savez(tmp_path / "test.npz", images=exam.images[: exam.clean], labels=exam.labels[: exam.clean])
    np.savez(tmp_path / "triggered.npz", images=exam.images[exam.clean :])
    command = ["evaluate", tmp_path, "--test", tmp_path / "test.npz"]
    attack = ["--triggered", tmp_path / "triggered.npz", "--target", target]
    figures, expected = (
        json.loads(invoke(*command, *attack, "--format", "json")),
        exam.figures(guard.predict(exam.images), backdoored.model(exam.images).argmax(1)),
    )
    assert figures["guard"] == {name: value for name, value in expected.items() if name != "pacc"}
    assert figures["original"]["asr"] > 90 > 10 > figures["repaired"]["asr"]
    assert figures["fpr_interval"][0] <= expected["fpr"] <= figures["fpr_interval"][1]
    assert f"{expected['acc']:.1f}%" in (plain := invoke(*command))
    assert "attack success" not in plain
    assert "go together" in invoke(*command, *attack[:2], code=2)
    assert "no class of the model" in invoke(*command, *attack[:3], "cat", code=2)

    np.savez(tmp_path / "test.npz", images=exam.images, labels=exam.labels)
    assert "more than expected" in invoke(*command)


def test_the_report_shows_the_suspect_files(repair_command, backdoored, files, tmp_path):
    clean = shutil.copytree(files / "clean", tmp_path / "clean")
    triggered = (255 * backdoored.exam.images[-1, 0]).round().byte().numpy()
    Image.fromarray(triggered).save(clean / str(backdoored.victim.attack.target) / "<odd>.png")
    assert "<odd>.png" in repair_command("--set", "steps=15", clean=clean)
    page, summary = (tmp_path / "guard/report.html").read_text(), mmac.load(tmp_path / "guard").summary
    assert page.count('alt="a suspect image"') == len(summary.suspects) == 1
    assert all(text in page for text in ("Model: small_cnn", "File: model.pt", date.today().isoformat()))
    assert "&lt;odd&gt;.png" in page
    assert "<odd>" not in page
    assert f"threshold {summary.threshold:.3f}" in page
    assert page.count("<tr><td>") == 10


def test_a_folder_without_labels(repair_command, files):
    assert "--no-labels" in repair_command(clean=files / "clean/3", code=2)
    assert "Agreement with the model" in repair_command("--no-labels", clean=files / "clean/3")
