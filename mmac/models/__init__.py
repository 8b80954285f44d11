"""Architectures, by name."""

from typing import Any

from mmac.core.schema import canonical

# Each takes (channels, classes, activation).
MODELS = {
    "resnet10_slim": "mmac.models.resnet:resnet10_slim",
    "resnet18": "mmac.models.resnet:resnet18",
    "resnet20": "mmac.models.resnet20:ResNet20",
    "preact_resnet18": "mmac.models.preact:PreActResNet18",
    "small_cnn": "mmac.models.small_cnn:small_cnn",
}


def check_model_name(name: Any) -> str:
    """Accept a built-in name, torchvision:NAME, timm:NAME, hf:NAME or file.py:callable."""
    text = str(name)
    library, _, rest = text.partition(":")
    if ".py:" in text:
        return text
    if text.endswith(".py"):
        raise ValueError(f"name the function or class that builds the model, as in {text}:build.")
    if rest and library.lower() == "hf":
        return f"hf:{rest}"
    if rest:  # a name on the hub, or a folder's, keeps its case
        return f"{canonical(library, ['torchvision', 'timm'], 'model library')}:{rest if ':' in rest else rest.lower()}"
    return canonical(text, MODELS, "model")
