"""Models whose input, adapter or activation belongs to Hugging Face or timm."""

import json
import sys

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import mmac
from mmac.core.framing import Framing
from mmac.core.hardware import CPU
from mmac.data.user import stream_images
from mmac.graph import pt2
from mmac.graph.network import Network
from mmac.models.build import Normalised
from mmac.models.described import described
from mmac.models.hugging_face import open_hugging_face
from mmac.models.spec import ModelSpec
from mmac.models.timm_models import with_timm_input
from mmac.models.user import open_named

TINY = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
TINY |= {"image_size": 16, "patch_size": 8}
PROCESSORS = [
    *((kind, {}) for kind in ("ViT", "DeiT", "Beit", "ConvNext", "Bit", "CLIP", "Siglip", "MobileNetV2", "MobileViT")),
    *((kind, {}) for kind in ("EfficientNet", "Levit", "PoolFormer", "Pvt")),
    ("EfficientNet", {"rescale_offset": True, "rescale_factor": 1 / 127.5, "do_center_crop": True, "resample": 0}),
    ("ViT", {"size": {"height": 24, "width": 32}, "do_normalize": False}),
    ("ConvNext", {"size": {"shortest_edge": 28}, "crop_pct": 0.875}),
]
TIMM = ["resnet18.a1_in1k", "convnext_atto.d2_in1k", "tf_efficientnet_b0.in1k", "mobilevit_xxs.cvnets_in1k"]
TIMM += ["convnext_tiny.fb_in22k_ft_in1k_384", "levit_128s.fb_dist_in1k", "poolformer_s12.sail_in1k"]
TIMM += ["inception_v3.tf_in1k", "vit_tiny_patch16_224.augreg_in21k_ft_in1k", "resnetrs50.tf_in1k"]


@pytest.fixture(scope="module")
def photos(digits, tmp_path_factory):
    folder, picture = tmp_path_factory.mktemp("photos"), Image.fromarray(digits.test.images[:3, 0].transpose(1, 2, 0))
    for size in ((301, 200), (45, 62)):
        picture.resize(size, Image.Resampling.NEAREST).save(folder / f"{size[0]}.png")
    return folder


def assert_read_as(found, photos, library):
    framing = Framing.stored(found.framing.model_dump_json().encode())  # as a saved guard has it
    for name, image in stream_images([photos], (3, *found.size), framing):
        ours = Normalised(nn.Identity(), found.mean, found.std, found.bgr)(image[None])[0]
        torch.testing.assert_close(ours, library(Image.open(name)), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("kind", "options"), PROCESSORS)
def test_a_hugging_face_folder_is_read_as_its_processor_reads(kind, options, photos, tmp_path):
    import transformers

    config = transformers.ResNetConfig(
        embedding_size=8, hidden_sizes=[8], depths=[1], layer_type="basic", id2label={0: "cat", 1: "dog"}
    )
    transformers.ResNetForImageClassification(config).save_pretrained(tmp_path)
    (processor := getattr(transformers, f"{kind}ImageProcessor")(**options)).save_pretrained(tmp_path)
    found = open_hugging_face(str(tmp_path))
    assert_read_as(found, photos, lambda photo: processor(photo, return_tensors="pt").pixel_values[0])
    assert found.names == ["cat", "dog"]
    assert all(image.shape == (3, 20, 30) for _, image in stream_images([photos], (3, 20, 30), found.framing))


@pytest.mark.parametrize("name", TIMM)
def test_a_timm_model_is_read_as_its_transform_reads(name, photos):
    import timm

    model = nn.Conv2d(3, 1, 1)
    model.pretrained_cfg = timm.get_pretrained_cfg(name).to_dict()
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    assert_read_as(with_timm_input(described(model), assumed=False), photos, transform)


def test_a_processor_that_does_not_resize_leaves_the_size_to_the_model(tmp_path):
    import transformers

    transformers.ViTForImageClassification(transformers.ViTConfig(**TINY)).save_pretrained(tmp_path)
    transformers.ViTImageProcessor(do_resize=False).save_pretrained(tmp_path)
    found = open_hugging_face(str(tmp_path))
    assert (found.size, found.framing, found.mean) == ((16, 16), Framing(), (0.5,) * 3)


@pytest.mark.parametrize("size", [None, (32, 32)])
def test_a_timm_transformer_is_built_for_the_size_that_it_was_trained_at(size, tmp_path):
    import timm

    torch.save(timm.create_model("test_vit", img_size=32, num_classes=3).state_dict(), tmp_path / "w.pt")
    assert open_named(ModelSpec(name="timm:test_vit"), tmp_path / "w.pt", None, False, size=size).size == (32, 32)


@pytest.mark.parametrize("place", ["adapter", "base"])
@pytest.mark.parametrize("classes", [2, 5], ids=["the base's head", "a head of its own"])
def test_an_adapter_is_merged_in_and_never_left_out(place, classes, backdoored, tmp_path, monkeypatch):
    import peft
    import transformers

    torch.manual_seed(0)
    transformers.ViTForImageClassification(transformers.ViTConfig(**TINY)).save_pretrained(tmp_path / "base")
    base = transformers.ViTForImageClassification.from_pretrained(
        tmp_path / "base", num_labels=classes, ignore_mismatched_sizes=True
    )
    x, layers = (
        backdoored.images[:4].expand(-1, 3, -1, -1),
        [n for n, m in base.named_modules() if type(m) is nn.Linear],
    )
    plain, head = base(x).logits, ["classifier"] * (classes != 2)
    options = peft.LoraConfig(target_modules=layers[:-1], init_lora_weights=False, modules_to_save=head or None)
    (adapted := peft.get_peft_model(base, options).eval()).save_pretrained(tmp_path / place)
    assert (adapted(x).logits - plain).abs().max() > 0.01
    torch.testing.assert_close(open_hugging_face(str(tmp_path / place)).model(x).logits, adapted(x).logits)
    monkeypatch.setitem(sys.modules, "peft", None)
    with pytest.raises(mmac.MMACError, match="pip install peft"):
        open_hugging_face(str(tmp_path / place))


class Gated(nn.Module):
    def __init__(self, activation):
        super().__init__()
        self.first, self.activation, self.last = nn.Conv2d(1, 4, 3), activation, nn.Linear(4, 10)

    def forward(self, x):
        return self.last(self.activation(self.first(x)).mean((2, 3)).relu())


GATES = {
    "QuickGELU": lambda x: x * torch.sigmoid(1.702 * x),
    "GELU by erf": lambda x: x * 0.5 * (1.0 + torch.erf(x / 2**0.5)),
    "hardswish by its gate": lambda x: nn.functional.hardsigmoid(x) * x,
}


@pytest.mark.parametrize("name", GATES)
def test_a_written_out_gate_is_a_site_also_after_saving(name):
    network = Network.of(Gated(GATES[name]), (1, 16, 16), CPU)
    assert [site.two_sided for site in network.sites] == [True, False]
    assert Network(pt2.loads(pt2.dumps(network.program), "saved"), CPU).sites == network.sites


def test_a_guard_that_did_not_bound_a_gate_opens_as_it_was(backdoored, tmp_path, monkeypatch):
    model = nn.Sequential(backdoored.model, Gate())
    with monkeypatch.context() as earlier:
        earlier.setattr("mmac.graph.network.mark_gates", lambda graph: None)
        guard = mmac.repair(model, *backdoored.clean, mmac.RepairConfig.mmdf(steps=2))
    guard.save(tmp_path)
    assert (
        len(Network.of(model, (1, 16, 16), CPU).sites)
        == len(json.loads((tmp_path / "guard.json").read_text())["sites"]) + 1
    )
    for loaded in (mmac.load(tmp_path), mmac.load(tmp_path, model)):
        assert np.array_equal(loaded.predict(backdoored.images).score, guard.predict(backdoored.images).score)


class Gate(nn.Module):
    def forward(self, x):
        return GATES["QuickGELU"](x)
