"""A sample of a clean set that is larger than a repair needs."""

from collections.abc import Sequence

import numpy as np


def sample(count: int, labels: Sequence[object], most: int) -> list[int]:
    """The indices of `most` of `count` images, in order. A smaller sample is part of a larger one.

    The classes keep their shares, since the promised rates are for inputs like the clean set. Each class has at
    least one image, if there is room.
    """
    random = np.random.default_rng(0)
    order = random.permutation(count)
    classes = np.unique(list(map(str, labels)), return_inverse=True)[1][order] if labels else np.zeros(count, int)
    priority = np.empty(count)
    for each in range(classes.max(initial=0) + 1):
        members = order[classes == each]
        priority[members] = (np.arange(len(members)) + random.random()) / len(members)
        priority[members[:1]] -= 1
    return sorted(np.argsort(priority, kind="stable")[:most].tolist())
