"""The model and the clean images that `mmac repair` and `mmac scan` are given: their options, and opening them."""

import ast
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, TypeVar

from typer import Option

from mmac.cli.output import printable
from mmac.core.errors import MMACError
from mmac.core.framing import Framing
from mmac.core.limits import CLEAN_IMAGES, check_input_size
from mmac.core.schema import Config
from mmac.models.spec import ModelSpec

if TYPE_CHECKING:
    from mmac.data.user import CleanSet
    from mmac.graph.tracing import Logits
    from mmac.guard.inputs.validate import ValidatedInput
    from mmac.models.described import UserModel

Options = TypeVar("Options", bound=Config)

Clean = Annotated[Path, Option(help="Clean images: class folders, a folder with a CSV of labels, .npz or Parquet.")]
Model = Annotated[
    str | None,
    Option(
        help="A built-in name, torchvision:NAME, timm:NAME, hf:NAME, a Hugging Face folder, file.py:Class or FILE.pt2."
    ),
]
Weights = Annotated[Path | None, Option(help="The checkpoint: safetensors, or a torch.save file.")]
WeightsKey = Annotated[str | None, Option(help="Which set of weights, if the checkpoint has several.")]
Arguments = Annotated[list[str] | None, Option("--arg", metavar="NAME=VALUE", help="For the model's class.")]
Mean = Annotated[str | None, Option(help="What the model subtracts, as in 0.49,0.48,0.45.")]
Std = Annotated[str | None, Option(help="What it then divides by.")]
Bgr = Annotated[
    bool | None, Option("--bgr/--rgb", help="The order of channels that the model takes.", show_default=False)
]
Size = Annotated[str | None, Option(help="Resize images to N or HEIGHTxWIDTH pixels.")]
Channels = Annotated[int | None, Option(help="Of the images; by default, read from the model.")]
Crop = Annotated[
    float | None,
    Option(help="Keep each image's shape, and take this share of its shorter side: 0.875 for ImageNet's recipe."),
]
MaxImages = Annotated[int | None, Option(min=2, help=f"Sample a larger clean set. By default, {CLEAN_IMAGES:,}.")]
Classes = Annotated[str | None, Option(help="The class order: a file with one name a line, or a,b,c.")]
Labels = Annotated[Path | None, Option(help="A CSV with each image's file name and label.")]
NoLabels = Annotated[bool, Option("--no-labels", help="Take the model's own answers as the labels.")]
Activation = Annotated[str, Option(help="Of a built-in model: relu or leaky_relu.")]
AllowPickle = Annotated[bool, Option("--allow-pickle", help="Load a pickle, which can run any code.")]


class LoadedInputs(NamedTuple):
    """A model and images that fit each other, and how they were read."""

    intake: "ValidatedInput"
    names: list[str] | None  # of the classes
    files: Sequence[str]
    reading: dict[str, Any]  # the mean, std and bgr that were put inside the model
    framing: Framing


@dataclass(frozen=True)
class InputOptions:
    """The options, as they were typed."""

    clean: Path
    model: str | None
    weights: Path | None
    weights_key: str | None
    arguments: list[str] | None
    mean: str | None
    std: str | None
    bgr: bool | None
    size: str | None
    channels: int | None
    classes: str | None
    labels: Path | None
    no_labels: bool
    activation: str
    allow_pickle: bool
    crop: float | None = None
    max_images: int | None = None

    @classmethod
    def among(cls, parameters: dict[str, Any]) -> "InputOptions":
        """Those of a command's parameters that are these."""
        return cls(**{field.name: parameters[field.name] for field in fields(cls) if field.name in parameters})

    def bring(self, device: str) -> LoadedInputs:
        """Open both, saying what was chosen on the user's behalf. All that can be checked without torch is first."""
        size, arguments = _size(self.size), {name: _literal(text) for name, text in pairs(self.arguments, "--arg")}
        spec = ModelSpec(activation=self.activation, mean=_numbers(self.mean, "mean"), std=_numbers(self.std, "std"))
        if self.channels is not None and self.channels < 1:
            raise MMACError(f"--channels is {self.channels}. Give 1 for grey, 3 for RGB, or the number of bands.")
        if self.crop is not None and not 0.25 <= self.crop <= 1:
            raise MMACError(f"--crop is {self.crop:g}. Give the share kept, from 0.25 to 1: 224 of 256 is 0.875.")
        whole = self._whole()
        named = spec.but(name=self.model) if self.model and not whole else None

        from mmac.cli.geometry import cropped
        from mmac.cli.guesses import settled
        from mmac.core.hardware import pick_device
        from mmac.data.class_lists import read_class_names
        from mmac.data.user import class_indices
        from mmac.guard.inputs.preprocessing_check import PLAIN, Reading
        from mmac.guard.inputs.validate import validate_input, with_logits
        from mmac.models.build import normalised
        from mmac.models.user import open_named, open_whole

        pick_device(device)  # to warn or refuse before any work
        names = read_class_names(self.classes) if self.classes else None
        if whole:
            found = open_whole(whole, self.allow_pickle)
        else:
            found = open_named(named, self.weights, self.channels, self.allow_pickle, arguments, self.weights_key, size)
        found = found._replace(
            mean=spec.mean or found.mean,
            std=spec.std or found.std,
            bgr=found.bgr if self.bgr is None else self.bgr,
            framing=cropped(self.crop) if self.crop else found.framing,
        )
        data, resized = self._images(found, size)
        names = read_class_names(self.classes, data.labels) if self.classes else None
        say(*found.notes, *data.notes)

        def built(user: "UserModel") -> Any:
            return normalised(user.model, spec.but(mean=user.mean, std=user.std), data.images.shape[1], user.bgr)

        labels = None
        if data.labels:
            outputs = with_logits(built(found), data.images, _roughly(data.labels, names))[1]
            labels, names = class_indices(data, names, outputs, self.clean, found.names)
            found = found._replace(assumed=found.assumed and not (spec.mean or spec.std))
            found, notes = settled(found, built, data.images, labels, arguments)
            say(*notes)
        names, reading = names or found.names, Reading(found.mean or PLAIN[0], found.std or PLAIN[1], found.bgr)
        advice = partial(self._geometry_advice, found, data, labels, resized)
        intake = validate_input(built(found), data.images, labels, device, reading, names, advice)
        classes = intake.suspect.network.classes
        say(f"{len(data.images):,} clean images of {'×'.join(map(str, data.images.shape[1:]))}, {classes:,} classes")
        inside = {"mean": found.mean, "std": found.std, "bgr": found.bgr}
        return LoadedInputs(
            intake, names if names and len(names) == classes else None, data.files, inside, found.framing
        )

    def _whole(self) -> str | None:
        """The option that names both an architecture and its weights, if one does."""
        given = [str(each) for each in (self.model, self.weights) if each]
        whole = [
            name
            for name in given
            if name.lower().startswith("hf:")
            or name.lower().endswith((".pt2", ".onnx"))
            or any((Path(name) / file).is_file() for file in ("config.json", "adapter_config.json"))
            or (name == self.model and Path(name).suffix not in ("", ".py") and Path(name).is_file())
        ]
        if whole and len({Path(name) for name in given}) > 1 and not whole[0].lower().endswith(".onnx"):
            raise MMACError(f"{whole[0]} holds both the architecture and the weights. Give it alone.")
        return whole[0] if whole else None

    def _images(self, found: "UserModel", size: tuple[int, int] | None) -> tuple["CleanSet", bool]:
        """The clean set, and whether its size was stated by the user or the model, and not left to the files."""
        from mmac.data.user import read_clean, sample_size
        from mmac.guard.inputs.validate import with_logits
        from mmac.models.timm_models import built_size

        def runs(data: "CleanSet") -> bool:
            with suppress(MMACError):
                return bool(with_logits(found.model, data.images, None))
            return False

        def read(size: tuple[int, int] | None) -> "CleanSet":
            options = size, found.framing, self.labels, not self.no_labels, self.max_images or sample_size(size)
            data = read_clean(self.clean, self.channels or found.channels, *options)
            if found.bands and not self.channels and data.images.shape[1] != found.bands and not runs(data):
                return read_clean(self.clean, found.bands, *options)
            return data

        if self.crop and not (size or found.size):
            raise MMACError("--crop needs the size that the model takes. Add --size.")
        # A convolutional network may have been trained at the images' own size.
        if found.assumed and size is None and not self.crop and not built_size(found.model):
            with suppress(MMACError):
                if runs(data := read(None)):
                    return data, False
        return read(size or found.size), bool(size or found.size)

    def _geometry_advice(
        self, found: "UserModel", data: "CleanSet", labels: Any, resized: bool, model: "Logits", accuracy: float
    ) -> str | None:
        from mmac.cli.geometry import Geometry, alternatives, better_geometry
        from mmac.core.inputs import as_labels
        from mmac.data.user import read_clean

        _, channels, height, width = data.images.shape
        given = Geometry((height, width), found.framing)
        usual = found.size or ((224, 224) if str(self.model).lower().startswith("torchvision:") else None)
        return better_geometry(
            model,
            lambda geometry, most: read_clean(self.clean, channels, *geometry, self.labels, True, most),
            dict(zip(data.files, as_labels(labels, len(labels), 1 << 30).tolist(), strict=True)),
            given,
            alternatives(given, resized, usual, accuracy),
        )


def say(*lines: str) -> None:
    """Print what the user should know, now."""
    for line in lines:
        print(printable(line, lines=True))
    sys.stdout.flush()


def pairs(settings: Sequence[str] | None, option: str) -> list[tuple[str, str]]:
    """The names and values of a repeated NAME=VALUE option."""
    parts = [setting.partition("=") for setting in settings or ()]
    for name, equals, _ in parts:
        if not equals:
            raise MMACError(f"{option} {name} has no value. Write it as field=value, as in {option} {name}=0.01.")
    return [(name.strip(), value) for name, _, value in parts]


def configured(kind: type[Options], settings: Sequence[str] | None) -> Options:
    """The options that `--set` gives."""
    given = pairs(settings, "--set")
    return kind.model_validate({name.removeprefix("repair."): None if v == "null" else v for name, v in given})


def _roughly(labels: list[Any], names: list[str] | None) -> list[int] | None:
    """The labels as indices before the number of classes is known: enough to find a model's logits."""
    from mmac.data.classes import class_order

    order = names or class_order(map(str, labels))
    if all(str(label).isdecimal() for label in labels) and not names:
        return [int(label) for label in labels]
    return [order.index(str(label)) for label in labels] if set(map(str, labels)) <= set(order) else None


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval({"true": "True", "false": "False", "null": "None"}.get(text.lower(), text))
    except (ValueError, SyntaxError):
        return text


def _numbers(text: str | None, option: str) -> tuple[float, ...] | None:
    try:
        return None if text is None else tuple(map(float, re.split(r"[,;\s]+", text.strip("[]() "))))
    except ValueError:
        raise MMACError(f"--{option} {text} is not a list of numbers. Write it as 0.5 or 0.49,0.48,0.45.") from None


def _size(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if not (match := re.fullmatch(r"\s*([1-9]\d{0,8})\s*(?:[xX×,]\s*([1-9]\d{0,8}))?\s*", text)):
        raise MMACError(f"--size {text} is not a size in pixels. Write it as 224, or as HEIGHTxWIDTH.")
    check_input_size(size := (int(match[1]), int(match[2] or match[1])), "--size")
    return size
