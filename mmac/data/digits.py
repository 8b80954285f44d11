"""The 1,797 handwritten digits that scikit-learn ships (Alpaydin and Kaynak, UCI)."""

import numpy as np
from PIL import Image
from sklearn.datasets import load_digits

from mmac.core.errors import MMACError
from mmac.data.dataset import Dataset, Split
from mmac.data.images import square, to_array
from mmac.data.spec import DatasetSpec

MAX_SIDE = 256


def load(spec: DatasetSpec) -> Dataset:
    """Enlarged from 8 to 16 pixels, so that a 3×3 patch hides little. Half are test images, to be cut three ways."""
    if (spec.size or 0) > MAX_SIDE:
        raise MMACError(
            f"dataset.size is {spec.size}, and the limit for the digits, which have 8 pixels a side, is {MAX_SIDE}. "
            "model.size enlarges them inside the model."
        )
    digits = load_digits()
    pictures = [Image.fromarray(image) for image in np.round(digits.images * 255 / 16).astype(np.uint8)]
    images = np.stack([to_array(picture, "digit", 1, square(spec.size or 16)) for picture in pictures])
    everything = Split(images, digits.target.astype(np.int64))
    train, test = np.array_split(np.random.default_rng(0).permutation(len(images)), 2)
    return Dataset(everything.take(train), everything.take(test), list("0123456789"), flip=False)
