"""A Hugging Face classifier, with the input and the class names that its files state."""

import json
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

from mmac.core.errors import MMACError, first_line, some
from mmac.core.framing import Processor
from mmac.core.inputs import SEVERAL_LABELS
from mmac.models.described import UserModel, prepared_by
from mmac.models.timm_models import transform_of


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
        adapter = transformers.utils.find_adapter_config_file(name)
        model, missing, base = _with_adapter(name, Path(adapter)) if adapter else (*_classifier(name), name)
        processor = _processor(name) or _processor(base)
    except MMACError:
        raise
    except Exception as error:
        raise MMACError(
            f"transformers can't load {name} as an image classifier ({first_line(error)}). Check the name and the "
            "network, or give the folder that save_pretrained wrote."
        ) from None
    if missing:
        raise MMACError(f"{name} has no weights for {missing[0]}, so it is no trained classifier. Fine-tune it first.")
    config, notes = model.config, [f"Merged the adapter in {name} into the base model in {base}."] * bool(adapter)
    if inner := [str(path.parent) for path in sorted(Path(name).glob("*/adapter_config.json"))]:
        notes.append(f"Left out the adapters in {some(inner)}. To include one, give its folder as --model.")
    if config.problem_type == "multi_label_classification":
        notes.append(f"Warning: {name} is a multi-label model, and only its highest output is kept. {SEVERAL_LABELS}")
    names = [str(config.id2label[index]) for index in range(config.num_labels)]
    vision = getattr(config, "vision_config", config)
    side = getattr(vision, "image_size", None)
    size, named = (side, side) if isinstance(side, int) else None, None if re.match(r"LABEL_0$", names[0]) else names
    if processor is None:
        notes.append(f"{name} has no preprocessor_config.json, so only --mean and --std normalise its images.")
    found = UserModel(model, getattr(vision, "num_channels", 3), size, names=named, notes=tuple(notes))
    return prepared_by(found, processor) if processor else found


def _classifier(name: str, **options: Any) -> tuple[Any, list[str]]:
    """A model, and the keys that its files have no weights for."""
    model, loading = library().AutoModelForImageClassification.from_pretrained(
        name, trust_remote_code=False, output_loading_info=True, **options
    )
    missing = [*loading["missing_keys"], *(key for key, *_ in loading["mismatched_keys"])]
    return model, sorted(key for key in missing if not key.endswith("num_batches_tracked"))


def _with_adapter(name: str, config_file: Path) -> tuple[Any, list[str], str]:
    """A base model with a PEFT adapter merged in, the keys that neither has weights for, and the base's name."""
    try:
        import peft
    except ImportError:
        raise MMACError(
            f"{name} holds an adapter, which is part of the model and may hold its backdoor. Run: pip install peft"
        ) from None
    folder, base = Path(name), str(json.loads(config_file.read_bytes())["base_model_name_or_path"])
    nearby = (each for each in (folder, Path(base), folder.parent / base) if (each / "config.json").is_file())
    base = str(next(nearby, base))
    weights = {key.removeprefix("base_model.model."): t for key, t in peft.load_peft_weights(name, "cpu").items()}
    # An adapter often brings a head for other classes than its base has.
    config = library().AutoConfig.from_pretrained(base, trust_remote_code=False)
    heads = [t for key, t in weights.items() if re.fullmatch(r"(.*\.)?classifier(\.\d+)?\.weight", key)]
    if heads and len(heads[0]) != config.num_labels:
        config.num_labels = len(heads[0])
        config.id2label = {index: f"LABEL_{index}" for index in range(len(heads[0]))}
    with tempfile.TemporaryDirectory() as scratch:  # transformers would load an adapter that lies beside the base
        for file in Path(base).glob("*") if Path(base).is_dir() else ():
            if not file.name.startswith("adapter_"):
                Path(scratch, file.name).symlink_to(file.resolve())
        model, missing = _classifier(
            scratch if Path(base).is_dir() else base, config=config, ignore_mismatched_sizes=True
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Found missing adapter keys")
        merged = peft.PeftModel.from_pretrained(model, name, torch_device="cpu").merge_and_unload()
    return merged, [key for key in missing if key not in weights], base


def _processor(name: str) -> Processor | None:
    """The image processor, with its class's defaults filled in."""
    if Path(name).is_dir() and not any(Path(name).glob("*processor_config.json")):
        return None
    processor = library().AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
    if "data_config" in vars(processor):  # a timm model inside transformers
        return transform_of(processor.data_config)
    return Processor(library="transformers", options=processor.to_json_string())
