"""Data sets, by name. Each loader takes a `DatasetSpec` and returns a `dataset.Dataset`."""

DATASETS = {
    "digits": "mmac.data.digits:load",
    "cifar10": "mmac.data.cifar:load",
    "cifar100": "mmac.data.cifar:load",
    "gtsrb": "mmac.data.gtsrb:load",
    "tiny_imagenet": "mmac.data.tiny_imagenet:load",
    "folder": "mmac.data.folder:load",
}
