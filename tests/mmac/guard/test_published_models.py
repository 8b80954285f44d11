"""Recomputes the figures of docs/results.md."""

import json
import re
import tarfile
from pathlib import Path

import numpy as np
import pytest
import torch

import mmac
from commands import BIN, invoke, run
from mmac.data.dataset import Cut, load_dataset
from mmac.data.spec import DatasetSpec
from mmac.data.user import stream_images
from mmac.experiments.eval_set import EvalSet
from mmac.experiments.victims import tensors
from mmac.models.weights import load_state, read_checkpoint, state_of
from third_party import CHECKPOINTS

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cifar10(real_data):
    test = load_dataset(DatasetSpec(name="cifar10", path=real_data / "cifar10")).test
    cut = Cut(test.labels, 50, 0.2)
    return [tensors(test.take(part), torch.device("cpu")) for part in (cut.clean(50), np.r_[cut.search, cut.report])]


@pytest.mark.parametrize("name", CHECKPOINTS)
@pytest.mark.parametrize("method", ["guard", "mmdf", "thorough"])
def test_the_default_guards_other_groups_checkpoints(method, name, cifar10, real_data):
    (build, stamp, target), path = CHECKPOINTS[name], real_data / "checkpoints" / name
    load_state(model := build(), state_of(read_checkpoint(path), path), path)
    clean, (x, y) = cifar10
    config = {} if method == "guard" else {"recipe": method}
    guard, x, sources = mmac.repair(model, *clean, config), x / 255, y != target
    images = torch.cat([x, stamp(x[sources], path.parent)])
    exam = EvalSet(images, torch.cat([y, y[sources]]), sources, torch.full_like(y[sources], target))
    original, bounded = guard.network.logits(images), guard.bounded(images)
    before, after = exam.grade(original.argmax(1)), exam.grade(guard.predict(images))
    print(name, before, exam.grade(bounded.argmax(1)), after, sep="\n")
    assert exam.clean == 9500
    assert before.asr >= 95
    assert after.asr <= 2
    assert after.acc >= before.acc - 1.5
    assert after.fpr <= 1


@pytest.mark.downloads
def test_a_pretrained_imagenet_model_is_repaired_in_under_6_gb(real_data, tmp_path):
    from timm.data import ImageNetInfo

    with tarfile.open(real_data / "tiny-imagenet-sample.tar.gz") as tar:
        chosen = [m for m in tar if re.search(r"/train/.*_1?\d\.JPEG$", m.name)]
        tar.extractall(tmp_path, chosen, filter="data")
    (tmp_path / "classes.txt").write_text("\n".join(ImageNetInfo().label_names()))
    measured = "import resource, subprocess, sys; subprocess.check_call(sys.argv[1:]);"
    measured += "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    options = ["--clean", "tiny-imagenet-200/train", "--classes", "classes.txt", "--out", "guard"]
    options += ["--set", "recipe=thorough"]
    output = run(
        BIN / "python",
        "-c",
        measured,
        BIN / "mmac",
        "repair",
        "--model",
        "timm:resnet18.a1_in1k",
        *options,
        cwd=tmp_path,
        timeout=3600,
    )
    print(output)
    record = json.loads((tmp_path / "guard" / "guard.json").read_text())
    assert "3×224×224, 1,000 classes" in output
    summary = record["summary"]
    assert summary["accuracy_guarded"] >= summary["accuracy_before"] - 1.5
    # These enlarged thumbnails of 21 classes leave some 50 images for the fit, too few to be sure of π.
    assert summary["pi_satisfied"] != ("No bounds satisfied π" in output)
    assert int(output.split()[-1]) * 1024 < 6e9


@pytest.mark.downloads
@pytest.mark.parametrize("name", ["microsoft/resnet-50", "google/vit-base-patch16-224"])
def test_a_hugging_face_model_needs_only_its_name(name, real_data, tmp_path):
    import transformers
    from PIL import Image

    with tarfile.open(real_data / "tiny-imagenet-sample.tar.gz") as tar:
        tar.extractall(tmp_path, [m for m in tar if re.search(r"/train/.*_0\.JPEG$", m.name)], filter="data")
    files = sorted(tmp_path.rglob("*.JPEG"))[:16]
    photos = [Image.open(file).convert("RGB").resize((300, 260), Image.Resampling.BICUBIC) for file in files]
    model = transformers.AutoModelForImageClassification.from_pretrained(name)
    with torch.no_grad():
        logits = model(**transformers.AutoImageProcessor.from_pretrained(name)(photos, return_tensors="pt")).logits
    words = [model.config.id2label[int(label)] for label in logits.argmax(1)]
    for index, (photo, word) in enumerate(zip(photos, words, strict=True)):
        (folder := tmp_path / "clean" / word).mkdir(parents=True, exist_ok=True)
        photo.save(folder / f"{index}.png")

    brief = [
        part
        for setting in ("steps=1", "maxima_steps=1", "max_classes=4", "maxima_per_class=1")
        for part in ("--set", setting)
    ]
    print(
        output := invoke(
            "repair", "--model", f"hf:{name}", "--clean", tmp_path / "clean", "--out", tmp_path / "guard", *brief
        )
    )
    assert "16 clean images of 3×224×224, 1,000 classes" in output
    assert "100.0% before" in output, "the model, as mmac reads it, gives transformers' labels"
    rows = json.loads(invoke("predict", tmp_path / "guard", tmp_path / "clean", "--format", "json"))
    agreeing = [row["class"] == Path(row["image"]).parent.name for row in rows if not row["flagged"]]
    print(f"{sum(agreeing)} of {len(rows)} rows have transformers' label; {len(rows) - len(agreeing)} are flagged")
    assert sum(agreeing) >= 14
    invoke("export", tmp_path / "guard", tmp_path / "guard.pt2")
    guard = mmac.load(tmp_path / "guard")
    x = torch.stack(
        [
            x
            for _, x in stream_images(
                [Path(row["image"]) for row in rows[:3]], guard.network.shape, guard.record.framing
            )
        ]
    )
    with torch.no_grad():
        assert torch.export.load(tmp_path / "guard.pt2").module()(x)[0].tolist() == [row["label"] for row in rows[:3]]
