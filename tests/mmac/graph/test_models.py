import copy
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from torch import nn

import mmac
from mmac.core.inputs import as_images
from mmac.core.pixels import as_float

QUICK = mmac.RepairConfig.mmdf(steps=3)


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
    "one logit for each class": lambda m: Around(m, lambda y: y[:, None]),
    "is TorchScript": torch.jit.script,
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


class Viewing(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.head = nn.Conv2d(3, 4, 3, 2), nn.Linear(196, 10)

    def forward(self, x):
        x = self.conv(x.view(len(x), -1).view_as(x)).relu()
        return self.head(x.view(x.size(0), -1))


def test_view_works_whatever_the_memory_layout(backdoored):
    model, x = Viewing(), backdoored.images.expand(-1, 3, -1, -1).contiguous()
    expected = model(x)
    guard = mmac.repair(model.to(memory_format=torch.channels_last), x.permute(0, 2, 3, 1).contiguous(), config=QUICK)
    torch.testing.assert_close(guard.network.logits(x), expected, atol=1e-4, rtol=1e-4)


class Several(nn.Module):
    def __init__(self, model, pack):
        super().__init__()
        self.body, self.head, self.pack = model[:-1], model[-1], pack

    def forward(self, x):
        return self.pack(features := self.body(x), self.head(features))


@pytest.mark.parametrize(
    ("pack", "labelled"),
    [
        (lambda features, logits: (features, logits), False),
        (lambda features, logits: {"embedding": features[:, :10], "out": [logits.softmax(1), logits]}, True),
        (lambda features, logits: (logits.roll(1, 1) * 2, logits.argmax(1), logits, features.sum()), True),
    ],
)
def test_the_logits_are_found_among_a_models_outputs(pack, labelled, backdoored, tmp_path):
    model, x = Several(backdoored.model, pack), backdoored.images
    mmac.repair(model, x, backdoored.labels if labelled else None, QUICK).save(tmp_path)
    torch.testing.assert_close(mmac.load(tmp_path, model).network.logits(x), backdoored.model(x), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("ending", [lambda z: z, lambda z: z.squeeze(1), lambda z: z.sigmoid().view(-1)])
def test_one_logit_stands_for_two_classes(ending, backdoored):
    x = backdoored.images
    z = Around(backdoored.model, lambda y: y[:, :1] - y[:, 1:2])
    guard = mmac.repair(Around(z, ending), x, z(x) > 0, QUICK.but(method="guard"))
    torch.testing.assert_close(guard.network.logits(x), torch.cat([0 * z(x), z(x)], 1), atol=1e-4, rtol=1e-4)
    assert guard.repaired(x).shape == (len(x), 2)


class Samples(torch.utils.data.Dataset):
    def __init__(self, images, labels, pack):
        self.images, self.labels, self.pack = images, labels, pack

    def __len__(self):
        return len(self.labels)

    def __getitem__(self, index):
        return self.pack(self.images[index % len(self)], int(self.labels[index % len(self)]))


HELD = {
    "Dataset": lambda x, y: (torch.utils.data.TensorDataset(x, y),),
    "DataLoader of dicts": lambda x, y: (
        torch.utils.data.DataLoader(Samples(x, y, lambda x, y: {"pixel_values": x, "labels": y, "id": "a"}), 50),
    ),
    "DataLoader of triples": lambda x, y: (
        torch.utils.data.DataLoader(Samples(x, y, lambda x, y: (x, y, "path")), 223),
    ),
    "Pillow's images": lambda x, y: (
        Samples(x, y, lambda x, y: {"image": Image.fromarray((255 * x[0]).round().byte().numpy()), "label": y}),
    ),
    "smoothed one-hot": lambda x, y: (x, (0.9 * F.one_hot(y) + 0.01).numpy()),
}


@pytest.mark.parametrize("form", HELD)
def test_clean_images_as_a_training_script_holds_them(form, backdoored, reference):
    held = HELD[form](backdoored.images, backdoored.labels)
    guard = mmac.repair(backdoored.model, *held, config={"steps": 3, "method": "mmdf"})
    torch.testing.assert_close(guard.bounded(held[0]), reference)
    assert guard.summary.labelled


@given(st.integers(0, 255), st.sampled_from([torch.uint8, torch.int16, torch.int64]))
def test_bytes_mean_n_over_255_however_dark_the_batch(value, dtype):
    assert as_float(as_images(torch.full((1, 1, 8, 8), value, dtype=dtype))).max() == pytest.approx(value / 255)
