"""Victims that start from weights."""

import pytest
import torch
import torch.nn.functional as F

import mmac
from mmac.core.hardware import CPU
from mmac.data.dataset import load_dataset
from mmac.data.spec import DatasetSpec
from mmac.experiments.victims import Victim, dumps
from mmac.models.spec import ModelSpec
from mmac.models.start import starting_model
from mmac_ray.study.context import gather
from mmac_ray.study.schema import Study

IMAGENET = {"mean": (0.485, 0.456, 0.406), "std": (0.229, 0.224, 0.225)}


def test_the_published_resnet20_loads_with_its_accuracy(real_data):
    spec = ModelSpec(name="resnet20", weights=real_data / "checkpoints" / "resnet20-clean.th", **IMAGENET)
    images, labels = (part[:300] for part in load_dataset(DatasetSpec(name="cifar10", path=real_data / "cifar10")).test)
    with torch.no_grad():
        answers = starting_model(spec, 3, 10)[1].eval()(torch.tensor(images) / 255).argmax(1)
    assert (answers.numpy() == labels).mean() > 0.88


def test_a_checkpoint_keeps_all_but_a_head_for_other_classes(backdoored, tmp_path):
    torch.save(state := backdoored.model.state_dict(), tmp_path / "start.pt")
    spec = ModelSpec(name="small_cnn", weights=tmp_path / "start.pt")
    same, other = (starting_model(spec, 1, classes)[0].state_dict() for classes in (10, 4))
    torch.testing.assert_close(same, state)
    assert [name for name in state if not torch.equal(other[name], state[name])] == ["11.weight", "11.bias"]
    with pytest.raises(mmac.MMACError, match="does not fit"):
        starting_model(spec, 3, 10)


def hugging_face(folder, monkeypatch):
    import transformers

    config = transformers.Dinov2Config(hidden_size=16, num_hidden_layers=1, num_attention_heads=2, patch_size=8)
    (backbone := transformers.Dinov2Model(config)).save_pretrained(folder)
    transformers.BitImageProcessor(image_mean=IMAGENET["mean"], image_std=IMAGENET["std"]).save_pretrained(folder)
    return f"hf:{folder}", lambda model: model.dinov2, backbone, lambda output: output.pooler_output


def torchvision_cache(folder, monkeypatch):
    from torchvision import models

    monkeypatch.setenv("TORCH_HOME", str(folder))
    (cache := folder / "hub" / "checkpoints").mkdir(parents=True)
    backbone = models.squeezenet1_1()
    torch.save(backbone.state_dict(), cache / models.SqueezeNet1_1_Weights.DEFAULT.url.rpartition("/")[2])
    return "torchvision:squeezenet1_1", lambda model: model.features, backbone.features, lambda output: output


@pytest.mark.parametrize("library", [hugging_face, torchvision_cache])
def test_a_worker_fine_tunes_a_pretrained_model_from_what_the_driver_fetched(library, tmp_path, monkeypatch):
    name, body_of, backbone, features = library(tmp_path / "hub", monkeypatch)
    study = Study(
        model={"name": name, "pretrained": True, "size": 32},
        dataset={"train_images": 64},
        train={"epochs": 1, "optimizer": "adamw", "lr": 0.001},
    )
    context, spec = gather(study), study.victims()[0]
    assert context.victim_id(spec) == gather(study).victim_id(spec)
    (tmp_path / "hub").rename(tmp_path / "gone")
    victim, seen, x = (
        Victim(spec, context.data, CPU, fetched=context.pretrained[name]),
        [],
        torch.rand(2, 1, 16, 16),
    )
    hook = body_of(victim.model.model.model).register_forward_hook(lambda _, __, output: seen.append(features(output)))
    assert victim.model(x) is not None
    hook.remove()
    mean, std = (torch.tensor(IMAGENET[key]).view(3, 1, 1) for key in ("mean", "std"))
    torch.testing.assert_close(seen[0], features(backbone.eval()((F.interpolate(x, 32, mode="bilinear") - mean) / std)))
    before = dumps(victim.state_dict())
    list(victim.learn(None, context.clean(), mmac.RepairConfig()))
    assert dumps(victim.state_dict()) != before
    assert victim.network().classes == 10


@pytest.mark.slow
@pytest.mark.downloads
@pytest.mark.parametrize(
    ("name", "size", "sites"), [("timm:resnet18.a1_in1k", 64, 17), ("hf:facebook/dinov2-small", 56, 12)]
)
def test_a_model_from_the_hub_becomes_a_victim(name, size, sites):
    study = Study(model={"name": name, "pretrained": True, "size": size})
    context = gather(study)
    network = Victim(study.victims()[0], context.data, CPU, fetched=context.pretrained[name]).network()
    assert (network.classes, len(network.sites)) == (10, sites)
