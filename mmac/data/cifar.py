"""CIFAR-10 and CIFAR-100: Parquet, the original Python or binary archive, or torchvision's download."""

import io
import pickle
from http.client import HTTPException
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from PIL import Image

from mmac.core.errors import MMACError, first_line
from mmac.core.files import cache_folder
from mmac.core.limits import check_memory
from mmac.data.dataset import Dataset, Split
from mmac.data.images import square, to_array
from mmac.data.parquet import load_parquet, parquet_files
from mmac.data.spec import DatasetSpec
from mmac.data.tree import content, read_tree

PIXELS = 3 * 32 * 32
BATCHES = {"cifar10": ([f"data_batch_{i}" for i in range(1, 6)], ["test_batch"]), "cifar100": (["train"], ["test"])}
CLASS_NAMES = {
    "cifar10": ["airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck"],
    "cifar100": [str(label) for label in range(100)],
}


class _ArraysOnly(pickle.Unpickler):
    """The Python batches are pickles. This reader builds NumPy arrays and can call nothing else."""

    def find_class(self, module: str, name: str) -> Any:
        allowed = {"_reconstruct": np.empty(0).__reduce__()[0], "ndarray": np.ndarray, "dtype": np.dtype}
        if module.split(".")[0] == "numpy" and name in allowed:
            return allowed[name]
        raise pickle.UnpicklingError(f"it asks for {module}.{name}")


def load(spec: DatasetSpec) -> Dataset:
    """Read from `spec.path`; without one, download into the cache."""
    path = spec.path or _download(spec.name)
    if parquet_files(path):
        data = load_parquet(path, square(spec.size))
        if data.classes != len(CLASS_NAMES[spec.name]):
            raise MMACError(f"{path} has {data.classes} classes, so it is not {spec.name}. Correct dataset.name.")
        return data
    files = {PurePosixPath(name).name: source for name, source in read_tree(path).items()}
    splits = []
    for batches in BATCHES[spec.name]:
        parts = []
        for name in batches:
            if name in files:
                parts.append(_python_batch(content(files[name]), f"{path}/{name}"))
            elif f"{name}.bin" in files:
                parts.append(_binary_batch(content(files[f"{name}.bin"]), f"{path}/{name}.bin", spec.name))
            else:
                raise MMACError(f"{path} has no {name} and no Parquet files. Point it at the {spec.name} archive.")
        images, labels = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        if spec.size:
            check_memory(len(images) * 3 * spec.size**2, f"{len(images):,} images of {spec.size}x{spec.size}")
            pictures = (Image.fromarray(image.transpose(1, 2, 0)) for image in images)
            images = np.stack([to_array(picture, spec.name, 3, square(spec.size)) for picture in pictures])
        splits.append(Split(images, labels.astype(np.int64)))
    return Dataset(splits[0], splits[1], CLASS_NAMES[spec.name])


def _python_batch(data: bytes, name: str) -> Split:
    try:
        batch = _ArraysOnly(io.BytesIO(data), encoding="latin1").load()
        return Split(batch["data"].reshape(-1, 3, 32, 32), np.array(batch.get("fine_labels") or batch["labels"]))
    except Exception as error:
        raise MMACError(f"{name} is not a CIFAR batch ({first_line(error)}). Fetch the archive again.") from None


def _binary_batch(data: bytes, name: str, dataset: str) -> Split:
    width = PIXELS + (1 if dataset == "cifar10" else 2)
    if len(data) % width:
        raise MMACError(f"{name} is cut short. Fetch the archive again.")
    rows = np.frombuffer(data, np.uint8).reshape(-1, width)
    return Split(rows[:, -PIXELS:].reshape(-1, 3, 32, 32), rows[:, -PIXELS - 1])


def _download(name: str) -> Path:
    from torchvision import datasets

    source = datasets.CIFAR10 if name == "cifar10" else datasets.CIFAR100
    try:
        datasets.utils.download_url(source.url, cache_folder(), source.filename, source.tgz_md5)
    except (OSError, RuntimeError, HTTPException) as error:
        raise MMACError(f"{name} could not be downloaded ({first_line(error)}). Pass --data PATH.") from None
    return cache_folder() / source.filename
