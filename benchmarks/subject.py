"""The model that is timed: a briefly trained CIFAR ResNet-18, with 500 clean images."""

from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor, nn

from mmac.attacks.spec import AttackSpec
from mmac.core.files import cache_folder, write_atomically
from mmac.data.dataset import Cut, load_dataset
from mmac.data.spec import DatasetSpec
from mmac.experiments.spec import VictimSpec
from mmac.experiments.victims import Victim, dumps, tensors
from mmac.guard.config import RepairConfig
from mmac.models.build import architecture
from mmac.models.spec import ModelSpec
from mmac.training.config import TrainConfig

MODEL = ModelSpec(name="resnet18")


def resnet18(data: Path | None) -> tuple[nn.Module, Tensor, Tensor]:
    """The model, images and labels. The labels are its own answers, so all 500 images count, as for a good model."""
    path = cache_folder() / "benchmark-resnet18.safetensors"
    if not path.exists():
        dataset = load_dataset(DatasetSpec(name="cifar10", path=data, train_images=4000))
        clean = dataset.test.take(Cut(dataset.test.labels, 50, 0.2).clean(50))
        spec = VictimSpec(
            model=MODEL, train=TrainConfig(epochs=1, lr=0.005), attack=AttackSpec(trigger="badnet"), seed=0
        )
        victim = Victim(spec, dataset, torch.device("cpu"))
        for _ in victim.learn(None, clean, RepairConfig()):
            pass
        images = tensors(clean, victim.device)[0] / 255
        labels = victim.network().logits(images).argmax(1)
        write_atomically(path, dumps({**victim.model.state_dict(), "images": images, "labels": labels}))
    state = safetensors.torch.load_file(path)
    images, labels, model = state.pop("images"), state.pop("labels"), architecture(MODEL, 3, 10)
    model.load_state_dict(state)
    return model.eval(), images, labels
