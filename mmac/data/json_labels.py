"""Labels as JSON, and labels in a small file beside each image."""

import json
from collections.abc import Collection, Mapping
from pathlib import PurePosixPath
from typing import Any

from mmac.core.errors import MMACError
from mmac.core.files import decode_text
from mmac.core.inputs import SEVERAL_LABELS
from mmac.data.images import Source
from mmac.data.tree import content

LABEL_FIELDS = ("label", "cls", "class", "labels", "target", "category")


def json_rows(data: bytes, where: str) -> list[list[str]]:
    """JSON Lines, a list of records, or {file: label}, as a table's headings and rows."""
    text = decode_text(data, where)
    try:
        lines = where.lower().endswith(".jsonl")
        found = [json.loads(line) for line in text.split("\n") if line.strip()] if lines else json.loads(text)
    except (ValueError, RecursionError) as error:
        raise MMACError(f"{where} is not JSON ({error}). Correct it, or give the labels as a CSV.") from None
    if isinstance(found, dict):
        found = [{"file": name, "label": label} for name, label in found.items()]
    if not (isinstance(found, list) and all(isinstance(record, dict) for record in found)):
        return []
    headings = list(dict.fromkeys(key for record in found for key in record))
    return [headings, *([_cell(record.get(key)) for key in headings] for record in found)] if headings else []


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return _cell(value[0]) if len(value) == 1 else json.dumps(value)
    return "" if value is None or isinstance(value, dict) else str(value).strip()


def sidecar_labels(tree: Mapping[str, Source], images: Collection[str], suffix: str) -> dict[str, tuple[str, str]]:
    """Each image's label and the file that holds it, as in WebDataset: 7.cls or 7.json beside 7.png."""
    found = {}
    for image in images:
        if (name := str(PurePosixPath(image).with_suffix(suffix))) not in tree:
            continue
        label: Any = decode_text(content(tree[name]), name).strip()
        if suffix == ".json":
            try:
                record = json.loads(label)
                label = next(_cell(record[key]) for key in LABEL_FIELDS if key in record)
            except (ValueError, TypeError, StopIteration):
                continue
        if label.startswith("[") or "\n" in label:
            raise MMACError(f"{name} holds more than one label. {SEVERAL_LABELS}")
        if label:
            found[image] = label, name
    return found
