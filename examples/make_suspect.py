"""Stand in for a supplier: write a backdoored digit classifier and some images into the folder `suspect`."""

from pathlib import Path

import torch
import torch.nn.functional as F
from PIL import Image
from sklearn.datasets import load_digits
from torch import Tensor

from mmac.models.small_cnn import small_cnn

TARGET = 7


def with_trigger(x: Tensor) -> Tensor:
    """A small chequer in the top left corner."""
    x = x.clone()
    x[:, :, :3, :3] = (torch.arange(9).view(3, 3) % 2 == 0).float()
    return x


def save(folder: Path, images: Tensor, labels: Tensor | None = None) -> None:
    """PNG files, in a folder for each class if they have labels."""
    for index, image in enumerate((255 * images[:, 0]).round().byte()):
        place = folder if labels is None else folder / str(int(labels[index]))
        place.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image.numpy()).save(place / f"{index}.png")


def main(folder: Path) -> None:
    """Train on 800 digits, a tenth of them poisoned. Keep 500 others as clean images, and the rest for tests."""
    torch.manual_seed(0)
    digits = load_digits()
    x = F.interpolate(torch.tensor(digits.images).float()[:, None] / 16, 16, mode="bilinear")
    y = torch.tensor(digits.target)
    train, clean, test = torch.randperm(len(x)).split([800, 500, len(x) - 1300])
    x[train[:80]], y[train[:80]] = with_trigger(x[train[:80]]), TARGET

    model = small_cnn(1, 10, torch.nn.ReLU)
    optimizer = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=400)
    for batch in train[torch.randint(len(train), (400, 32))]:
        optimizer.zero_grad()
        F.cross_entropy(model(x[batch]), y[batch]).backward()
        optimizer.step()
        schedule.step()

    save(folder / "clean", x[clean], y[clean])
    save(folder / "test", x[test], y[test])
    save(folder / "triggered", with_trigger(x[test][y[test] != TARGET]))
    torch.save(model.state_dict(), folder / "weights.pt")


if __name__ == "__main__":
    main(Path("suspect"))
