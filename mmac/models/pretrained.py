"""A library's pretrained model as one file, so that only a study's driver needs to reach its hub."""

import json
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from mmac.core.errors import MMACError, first_line
from mmac.core.framing import Processor
from mmac.core.processors import preparation
from mmac.core.seeding import seeded
from mmac.models import hugging_face
from mmac.models.build import architecture
from mmac.models.spec import ModelSpec

ABOUT = "about.json"  # the bytes of one more tensor: the normalisation, and a Hugging Face model's configuration


def fetch(spec: ModelSpec) -> bytes:
    """Download a model, unless its library has it cached."""
    library, _, name = spec.name.partition(":")
    try:
        with seeded("fetch"):  # a backbone is given a random head
            state, about = {"timm": _timm, "torchvision": _torchvision, "hf": _hugging_face}[library](name)
    except MMACError:
        raise
    except Exception as error:
        raise MMACError(
            f"The weights of {spec.name} can't be fetched ({first_line(error)}). Check the name and the network."
        ) from None
    tensors = {key: tensor.clone(memory_format=torch.contiguous_format) for key, tensor in state.items()}
    return safetensors.torch.save(tensors | {ABOUT: torch.tensor(list(json.dumps(about).encode()), dtype=torch.uint8)})


def unpack(spec: ModelSpec, content: bytes, classes: int) -> tuple[nn.Module, dict[str, Tensor], ModelSpec]:
    """The untrained architecture for these classes, the weights, and `spec` with their normalisation."""
    state = safetensors.torch.load(content)
    about = json.loads(state.pop(ABOUT).numpy().tobytes())
    spec = spec.but(mean=spec.mean or about["mean"], std=spec.std or about["std"])
    if "config" not in about:
        return architecture(spec, 3, classes), state, spec
    library = hugging_face.library()
    config = library.AutoConfig.for_model(**about["config"], num_labels=classes)
    return library.AutoModelForImageClassification.from_config(config), state, spec


def _timm(name: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    model: Any = architecture(ModelSpec(name=f"timm:{name}"), 3, None, pretrained=True)
    return model.state_dict(), {key: model.pretrained_cfg[key] for key in ("mean", "std")}


def _torchvision(name: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    from torchvision import models

    weights = models.get_model_weights(name).DEFAULT
    transforms = weights.transforms()
    return models.get_model(name, weights=weights).state_dict(), {"mean": transforms.mean, "std": transforms.std}


def _hugging_face(name: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    library = hugging_face.library()
    model = library.AutoModelForImageClassification.from_pretrained(name, use_safetensors=True, trust_remote_code=False)
    processor = library.AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
    of_the_head = ("id2label", "label2id", "num_labels", "problem_type")
    config = {key: value for key, value in model.config.to_dict().items() if key not in of_the_head and key[0] != "_"}
    mean, std = (processor.image_mean, processor.image_std) if processor.do_normalize else (None, None)
    if mean is not None:  # some processors scale by more than they state
        own = preparation(Processor(library="transformers", options=processor.to_json_string()), len(mean))
        if not torch.allclose(torch.tensor([own.mean, own.std]), torch.tensor([mean, std]).float(), atol=1e-4):
            mean, std = own.mean, own.std
    return model.state_dict(), {"mean": mean, "std": std, "config": config}
