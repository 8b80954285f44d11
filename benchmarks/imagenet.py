"""The default guard of an ImageNet model at 224 pixels, against that model's own plain float32 training passes."""

from pathlib import Path
from statistics import median

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import mmac
from benchmarks.measure import apart, repeated, seconds, spread
from mmac.data.dataset import load_dataset
from mmac.data.spec import DatasetSpec
from mmac.graph.wrappers import logits_of
from mmac.guard.fit.cost import pass_seconds, work
from mmac.guard.record import Summary
from mmac.method.suspect import Suspect
from mmac.models.spec import ModelSpec
from mmac.models.start import starting_model

IMAGES, BATCH, SIDE, CLASSES = 500, 16, 224, 1000
VIT, BRIEF = "hf:google/vit-base-patch16-224", 10


def subject(name: str, data: Path | None) -> tuple[nn.Module, Tensor]:
    """The model, and enlarged CIFAR-10 images as bytes. Its own answers label them."""
    small = torch.tensor(load_dataset(DatasetSpec(name="cifar10", path=data)).test.images[:IMAGES])
    _, model = starting_model(ModelSpec(name=name, pretrained=True), 3, CLASSES, None)
    return model.eval(), F.interpolate(small, SIDE, mode="bicubic")


def training_pass(name: str, data: Path | None) -> float:
    """Seconds for one image, forward and back to the weights."""
    model, images = subject(name, data)
    x, y = images[:BATCH] / 255, torch.arange(BATCH)
    return median(repeated(lambda: F.cross_entropy(logits_of(model.train()(x)), y).backward(), 3)) / BATCH


def guarding(name: str, data: Path | None, config: mmac.RepairConfig) -> tuple[float, list[float], Summary]:
    """Its seconds, the estimates for it and for the default, and how it went."""
    (model, images), made = subject(name, data), []
    spent = seconds(lambda: made.append(mmac.repair(model, images, config=config.but(device="cpu"))))
    guard = made[0]
    fast = Suspect(guard.network, images[:0], images[:0], "").fast()
    rates = pass_seconds(guard.network), pass_seconds(fast)
    expected = [work(each, IMAGES, CLASSES).seconds(*rates) for each in (config, mmac.RepairConfig())]
    return spent, expected, guard.summary


def report(name: str, data: Path | None, **changes: int) -> None:
    """Print one model's figures."""
    before, _ = apart(training_pass, name, data)
    (spent, (expected, default), summary), memory = apart(guarding, name, data, mmac.RepairConfig().but(**changes))
    passes = [before, apart(training_pass, name, data)[0]]  # the machine may have drifted meanwhile
    print(
        f"  {name}: a training pass takes {spread(passes, digits=3)}\n"
        f"  the guard: {spent:,.0f} s ({expected:,.0f} estimated; {default:,.0f} for the default), {memory:.2f} GB, "
        f"as long as {spread([spent / one for one in passes], ' passes', 0)}\n"
        f"  its bounds keep {summary.accuracy_kept:.1%}, where π is {mmac.RepairConfig().pi:.0%}, "
        f"widened {summary.widened:g} times. Of all the model's answers they keep {summary.accuracy_bounded:.1f}%, "
        f"the guard {summary.accuracy_guarded:.1f}% and the repaired model {summary.accuracy_repaired:.1f}%, "
        f"with {summary.student_share:.0%} of the student's change"
    )


def resnet50(data: Path | None) -> None:
    """timm's ResNet-50."""
    report("timm:resnet50.a1_in1k", data)


def vit(data: Path | None) -> None:
    """Google's ViT-B/16."""
    report(VIT, data)


def vit_brief(data: Path | None) -> None:
    """The same with a twelfth of the steps, which changes neither its bounds nor the size of any batch."""
    report(VIT, data, steps=BRIEF)
