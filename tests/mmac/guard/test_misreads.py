"""A model that is fed otherwise than it was trained is never repaired in silence."""

import warnings

import pytest
import torch
from PIL import Image
from torch import nn

import mmac
from commands import invoke
from mmac.guard.inputs.preprocessing_check import Reading, find_misread

MODEL = """
from torch import nn
def build():
    return nn.Sequential(nn.Conv2d(3, 12, 3, 2), nn.ReLU(), nn.Flatten(), nn.Linear(588, 10))
"""
NAMES = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]


@pytest.fixture(scope="module")
def coloured(digits, tmp_path_factory):
    """A model of digits in [0, 1], whose zeros and twos lie on red, and ones on blue."""

    def paint(split):
        x, y = torch.tensor(split.images) / 255, torch.tensor(split.labels)
        ground = torch.eye(3)[2 * (y % 2)] * (y < 3)[:, None]
        return x + (1 - x) * 0.8 * ground[:, :, None, None], y

    torch.manual_seed(0)
    exec(MODEL, scope := {})
    model, (x, y), folder = scope["build"](), paint(digits.train), tmp_path_factory.mktemp("coloured")
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for batch in torch.randint(len(x), (150, 64)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x[batch]), y[batch]).backward()
        optimizer.step()
    x, y = (each[:300] for each in paint(digits.test))
    (folder / "model.py").write_text(MODEL)
    torch.save(model.state_dict(), folder / "rgb.pt")
    torch.save(model.state_dict() | {"0.weight": model[0].weight.detach().flip(1)}, folder / "bgr.pt")
    for index, (image, label) in enumerate(zip(x, y, strict=True)):
        for path in (folder / "numbered" / str(int(label)), folder / "named" / NAMES[label]):
            path.mkdir(parents=True, exist_ok=True)
            Image.fromarray((255 * image).byte().permute(1, 2, 0).numpy()).save(path / f"{index}.png")
    return model, x, y, folder


@pytest.mark.parametrize(
    ("weights", "clean", "flags", "remedy"),
    [
        ("rgb.pt", "named", [], f"--classes {','.join(NAMES)}"),
        ("rgb.pt", "numbered", ["--mean", "0.7", "--std", "0.1"], "--mean 0 --std 1"),
        ("bgr.pt", "numbered", [], "--bgr"),
        ("bgr.pt", "named", [], f"--bgr --classes {','.join(NAMES)}"),
    ],
)
def test_the_command_gives_the_flags_that_fit(weights, clean, flags, remedy, coloured, tmp_path):
    from typer.testing import CliRunner

    from mmac_ray.cli.commands import app

    _, x, y, folder = coloured
    command = [
        "repair",
        "--model",
        f"{folder}/model.py:build",
        "--weights",
        folder / weights,
        "--clean",
        folder / clean,
    ]
    command += ["--out", tmp_path, "--force", "--set", "steps=1", "--set", "method=mmdf"]
    assert f"Pass {remedy}\n" in CliRunner().invoke(app, [*map(str, command), *flags]).output
    assert "far better" not in invoke(*command, *remedy.split())
    assert (mmac.load(tmp_path).network.logits(x).argmax(1) == y).float().mean() > 0.9


def test_the_function_warns_in_its_own_terms(coloured):
    model, x, y, _ = coloured
    with pytest.warns(mmac.MMACWarning, match=r"far better with the channels in BGR order.*x\.flip\(1\)"):
        guard = mmac.repair(model, x.flip(1), y, {"steps": 1, "recipe": "mmdf", "theta": 0.01})
    assert "BGR" in guard.record.caveats()[0]
    with warnings.catch_warnings(action="error", category=mmac.MMACWarning):
        mmac.repair(model, x, y, {"steps": 1, "recipe": "mmdf", "theta": 0.01})


@pytest.mark.parametrize("classes", [2, 10, 1000])
def test_a_weak_model_is_not_taken_for_a_misread_one(classes):
    generator = torch.Generator().manual_seed(0)
    x, weights = torch.rand(300, 3, 4, 4, generator=generator), torch.randn(48, classes, generator=generator)

    def logits(x):
        return (x.flatten(1) - 0.5) @ weights

    labels = logits(x).argmax(1).where(torch.arange(300) % 2 == 0, torch.randint(classes, (300,), generator=generator))
    assert find_misread(logits, x, labels, logits(x), Reading()) is None
