"""A Hugging Face classifier, with the input and the class names that its files state."""

import json
import re
from pathlib import Path
from typing import Any

from mmac.core.errors import MMACError, first_line
from mmac.core.framing import Framing
from mmac.models.described import UserModel


def library() -> Any:
    """`transformers`, kept quiet."""
    try:
        import transformers
    except ImportError:
        raise MMACError("transformers is not installed. Run: pip install transformers") from None
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    return transformers


def open_hugging_face(name: str) -> UserModel:
    """Load from a folder or from the hub. No code of the model's own is run, and weights are read as tensors only."""
    transformers = library()
    try:
        model, loading = transformers.AutoModelForImageClassification.from_pretrained(
            name, trust_remote_code=False, output_loading_info=True
        )
        processor = _processor(name)
    except Exception as error:
        raise MMACError(
            f"transformers can't load {name} as an image classifier ({first_line(error)}). Check the name and the "
            "network, or give the folder that save_pretrained wrote."
        ) from None
    if missing := sorted(key for key in loading["missing_keys"] if not key.endswith("num_batches_tracked")):
        raise MMACError(f"{name} has no weights for {missing[0]}, so it is no trained classifier. Fine-tune it first.")
    config = model.config
    names = [str(config.id2label[index]) for index in range(config.num_labels)]
    found = UserModel(
        model, getattr(config, "num_channels", 3), names=None if re.match(r"LABEL_0$", names[0]) else names
    )
    if processor is None:
        side = getattr(config, "image_size", None)
        note = f"{name} has no preprocessor_config.json, so images are not normalised unless --mean and --std say so."
        return found._replace(size=(side, side) if isinstance(side, int) else None, notes=(note,))
    return found._replace(**_input(processor))


def _processor(name: str) -> dict[str, Any] | None:
    """The image processor's options, with its class's defaults filled in."""
    if Path(name).is_dir() and not any(Path(name).glob("*processor_config.json")):
        return None
    processor = library().AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
    if "data_config" in vars(processor):  # a timm model inside transformers
        timm = processor.data_config
        size = dict(zip(("height", "width"), timm["input_size"][1:], strict=True))
        stated = {"image_mean": timm["mean"], "image_std": timm["std"], "do_normalize": True, "size": size}
        return stated | {"crop_pct": timm["crop_pct"], "resample": 3 if timm["interpolation"] == "bicubic" else 2}
    return json.loads(processor.to_json_string())


def _input(options: dict[str, Any]) -> dict[str, Any]:
    """A processor's options as `UserModel`'s fields."""
    resized, crop = _sides(options.get("size")), options.get("do_center_crop") and _sides(options.get("crop_size"))
    keeps_shape = "shortest_edge" in options.get("size", {})
    kept = (crop[0] / resized[0] if resized else 1) if crop else options.get("crop_pct")
    if keeps_shape and not crop and resized and resized[0] >= 384:  # ConvNeXt's processor then stretches
        kept = None
    framing = Framing(
        crop=min(kept, 1) if kept else None,
        stretch=not (keeps_shape or "crop_pct" in options) or not kept,
        bicubic=options.get("resample") == 3,
    )
    # The processor multiplies bytes by its factor, and may subtract 1, before it normalises.
    scale = 255 * (options.get("rescale_factor", 1 / 255) if options.get("do_rescale", True) else 1)
    offset = float(bool(options.get("rescale_offset")))
    mean, std = (options["image_mean"], options["image_std"]) if options.get("do_normalize") else (0, 1)
    return {
        "size": crop or resized,
        "framing": framing,
        "mean": tuple(round((value + offset) / scale, 8) for value in _listed(mean)),
        "std": tuple(round(value / scale, 8) for value in _listed(std)),
        "bgr": bool(options.get("do_flip_channel_order")),
    }


def _sides(size: dict[str, int] | None) -> tuple[int, int] | None:
    if not size:
        return None
    return (size["height"], size["width"]) if "height" in size else (size["shortest_edge"],) * 2


def _listed(value: float | list[float]) -> list[float]:
    return value if isinstance(value, list) else [value]
