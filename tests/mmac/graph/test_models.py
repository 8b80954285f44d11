import copy
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import mmac

QUICK = mmac.RepairConfig(steps=3)


class Around(nn.Module):
    def __init__(self, model, after=lambda y: y, before=lambda x: x):
        super().__init__()
        self.inner, self.before, self.after = model, before, after

    def forward(self, x):
        return self.after(self.inner(self.before(x)))


SAME = {
    "training mode": lambda m: m.train(),
    "DataParallel": nn.DataParallel,
    "compiled": lambda m: torch.compile(m, backend="eager"),
    "double": lambda m: m.double(),
    "tuple": lambda m: Around(m, lambda y: (y, y.sum())),
    "object": lambda m: Around(m, lambda y: SimpleNamespace(logits=y)),
    "dict": lambda m: Around(m, lambda y: {"features": y * 2, "logits": y}),
    "softmax": lambda m: nn.Sequential(m, nn.Softmax(1)),
    "log-softmax": lambda m: Around(m, lambda y: F.log_softmax(y, -1)),
    "input changed in place": lambda m: Around(m, before=lambda x: x.mul_(2).div(2)),
}
REFUSED = {
    "can't trace": lambda m: Around(m, lambda y: y if y.sum() > 0 else y + 1),
    "no activation": lambda m: nn.Sequential(nn.Flatten(), nn.Linear(256, 10)),
    "returns probabilities": lambda m: Around(m, lambda y: y.exp() / y.exp().sum(1, keepdim=True)),
    "is random": lambda m: Around(m, lambda y: F.dropout(y, 0.5)),
    "one logit for each class": lambda m: Around(m, lambda y: y[:, :1]),
    "fails on a batch": lambda m: nn.Sequential(nn.Conv2d(3, 1, 1), m),
    "Pass a torch.nn.Module": lambda m: m.state_dict(),
}


@pytest.fixture(scope="module")
def reference(backdoored):
    return mmac.repair(backdoored.model, backdoored.images, backdoored.labels, QUICK).bounded(backdoored.images)


@pytest.mark.parametrize("form", SAME)
def test_models_as_people_write_them(form, backdoored, reference):
    images = backdoored.images.clone()
    guard = mmac.repair(SAME[form](copy.deepcopy(backdoored.model)), images, backdoored.labels, QUICK)
    torch.testing.assert_close(guard.bounded(images), reference, atol=1e-4, rtol=1e-4)
    assert torch.equal(images, backdoored.images)


@pytest.mark.parametrize("message", REFUSED)
def test_models_that_are_refused(message, backdoored):
    with pytest.raises(mmac.MMACError, match=message):
        mmac.repair(REFUSED[message](backdoored.model), backdoored.images, backdoored.labels, QUICK)


def test_a_non_square_input(backdoored):
    x = backdoored.images[..., 1:]
    guard = mmac.repair(backdoored.model, x, backdoored.labels, QUICK)
    assert (guard.predict(x).label == backdoored.labels).float().mean() > 0.9


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.permute(0, 2, 3, 1),
        lambda x: (x * 255).round(),
        lambda x: (x * 255).round().byte().permute(0, 2, 3, 1).numpy(),
        lambda x: x.double().numpy(),
        list,
    ],
)
def test_unambiguous_images_are_converted(convert, backdoored, reference):
    x = convert(backdoored.images)
    guard = mmac.repair(backdoored.model, x, backdoored.labels.tolist(), QUICK)
    torch.testing.assert_close(guard.bounded(x), reference)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, y: ((x - 0.5) / 0.25, y), "normalisation inside"),
        (lambda x, y: (x * 7.3, y), r"in \[0, 1\]"),
        (lambda x, y: (x * np.nan, y), "NaN"),
        (lambda x, y: (x[:, 0], y), r"\(N, C, H, W\)"),
        (lambda x, y: (x[:, :, :3, :3], y), "NCHW or NHWC"),
        (lambda x, y: (x, y[1:]), "one index each"),
        (lambda x, y: (x, y + 1), "from 0 to 9"),
        (lambda x, y: (x, (y + 1) % 10), "chance.*normalisation.*class order"),
    ],
)
def test_bad_images_and_labels_are_refused(change, message, backdoored):
    with pytest.raises(mmac.MMACError, match=message):
        mmac.repair(backdoored.model, *change(backdoored.images, backdoored.labels), QUICK)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_repair_works_where_gradients_are_off(mode, backdoored, reference):
    with mode():
        guard = mmac.repair(backdoored.model, backdoored.images.clone(), backdoored.labels.clone(), QUICK)
        torch.testing.assert_close(guard.bounded(backdoored.images), reference)
