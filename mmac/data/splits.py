"""The names that people give to the splits of a data set."""

import re

# Images that the model was trained on may carry the trigger, so they come last.
SPLITS = ("val", "valid", "validation", "dev", "eval", "test", "testing", "train", "training")


def split_of(name: str) -> str:
    """The split that a name such as Test, seg_test or test_set.csv stands for; '' if none."""
    return next(
        (word for word in (w.rstrip("0123456789") for w in re.split(r"[-_ .]", name.lower())) if word in SPLITS), ""
    )


def of_different_splits(one: str, other: str) -> bool:
    """Whether two paths each name a split, and have none in common."""
    first, second = ({split_of(part)[:3] for part in path.split("/")} - {""} for path in (one, other))
    return bool(first and second) and first.isdisjoint(second)
