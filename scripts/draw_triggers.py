"""python scripts/draw_triggers.py: draw docs/images/triggers.png, with each attack's trigger on a made-up scene."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from PIL import Image, ImageDraw
from torchvision.transforms.functional import to_tensor

from mmac.attacks import ATTACKS
from mmac.attacks.spec import AttackSpec

TRIGGERS = (
    *("badnet", "blend", "chessboard", "blended", "sig", "wanet", "ftrojan", "bpp", "adaptive_patch", "tact"),
    *("pasted_object", "reflection", "viewpoint", "photo_filter", "lotus"),
    *("fisheye", "motion_blur", "shadow", "rain"),
)


def scene() -> torch.Tensor:
    """A boat of 32×32 pixels."""
    draw = ImageDraw.Draw(image := Image.new("RGB", (256, 256), "#8fbfe0"))
    draw.rectangle((0, 170, 256, 256), "#2f6690")
    draw.ellipse((190, 20, 235, 65), "#f4d35e")
    draw.polygon([(50, 165), (205, 165), (175, 200), (75, 200)], "#9c4a2f")
    draw.polygon([(125, 35), (125, 155), (55, 155)], "#f2f2ee")
    draw.polygon([(135, 70), (135, 155), (190, 155)], "#d1495b")
    return to_tensor(image.resize((32, 32), Image.Resampling.LANCZOS))[None]


if __name__ == "__main__":
    x, figure = scene(), Figure((19, 2.4), layout="constrained")
    for name, (top, bottom) in zip(TRIGGERS, figure.subplots(2, len(TRIGGERS)).T, strict=True):
        stamped = ATTACKS.find(name)(AttackSpec(trigger=name), (3, 32, 32), 10, 0).stamp(x)
        change = stamped - x
        for axes, image in ((top, stamped), (bottom, 0.5 + change / (2 * change.abs().max()))):
            axes.imshow(image[0].permute(1, 2, 0).clamp(0, 1))
            axes.set_axis_off()
        top.set_title(name, fontsize=9)
    figure.savefig(Path(__file__).parents[1] / "docs/images/triggers.png", dpi=90)
