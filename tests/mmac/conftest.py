import pytest
import torch
from PIL import Image

from commands import invoke


@pytest.fixture(scope="session")
def files(backdoored, tmp_path_factory):
    """What an engineer holds: a checkpoint, and clean images in class folders."""
    folder = tmp_path_factory.mktemp("engineer")
    torch.save(backdoored.model.state_dict(), folder / "model.pt")
    for index, (image, label) in enumerate(zip(*backdoored.clean, strict=True)):
        (folder / "clean" / str(label)).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image[0]).save(folder / "clean" / str(label) / f"{index}.png")
    return folder


@pytest.fixture
def repair_command(files, tmp_path):
    """`mmac repair` for a few steps. Keywords replace its options, and None removes one."""

    def command(*more, code=0, **changes):
        options = {
            "model": "small_cnn",
            "weights": files / "model.pt",
            "clean": files / "clean",
            "out": tmp_path / "guard",
        }
        given = [part for name, value in (options | changes).items() if value for part in (f"--{name}", value)]
        return invoke("repair", *given, "--set", "steps=3", *more, code=code)

    return command
