"""The limits on what a user may bring or ask for. Input that passes one is refused before it is read."""

import os

from mmac.core.errors import MMACError

MAX_INPUT_SIDE = 1280  # a model's input has at most the pixels of such a square
MAX_MEMBER_BYTES, MAX_ARCHIVE_BYTES = 512_000_000, 4_000_000_000  # once unpacked
CLEAN_IMAGES, CLEAN_BYTES = 5_000, 2_000_000_000  # above either, a clean set is sampled
# The highest value of an option whose name ends so.
COUNTS = {
    "steps": 1_000_000,
    "trials": 1_000_000,
    "epochs": 100_000,
    "rounds": 100_000,
    "maxima_per_class": 10_000,
    "iterations": 100_000,
    "overlays": 10_000,
}


def check_input_size(size: tuple[int, int], what: str) -> None:
    """Refuse a height and width that no classifier takes."""
    if size[0] * size[1] > MAX_INPUT_SIDE**2:
        raise MMACError(
            f"{what} is {size[0]}x{size[1]}, and the limit for a model's input is the area of {MAX_INPUT_SIDE}x"
            f"{MAX_INPUT_SIDE}. Give the size that the model was trained at: --size, or dataset.size in a study."
        )


def check_memory(needed: int, what: str) -> None:
    """Refuse images that would take over half of this machine's memory, in bytes."""
    allowed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
    if needed > allowed:
        raise MMACError(
            f"{what} would take {needed / 1e9:,.1f} GB, and the limit is half of this machine's memory, "
            f"{allowed / 1e9:,.1f} GB. Give fewer images or a smaller size. In a study, model.size enlarges them "
            "inside the model, a batch at a time."
        )
