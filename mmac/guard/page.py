"""A guard's report: one HTML page that needs no other file."""

import base64
import io
from typing import NamedTuple

import numpy as np
import torch
from jinja2 import Environment, PackageLoader
from PIL import Image
from torch import Tensor

from mmac.core.pixels import as_bytes, as_float
from mmac.guard.decision.calibration import GuardVerdict
from mmac.guard.guard import Guard, image_hashes
from mmac.guard.record import FoundTrigger
from mmac.method.suspect import Suspect

BINS, SHOWN, THUMBNAIL = 40, 40, 96
EXAMPLES = 3  # clean images on which each trigger is shown


class ClassCost(NamedTuple):
    """A row of the table of costs: counts of images, and the share of right answers that may be changed."""

    name: str
    images: int
    right_before: int
    right_after: int
    changed: int
    flagged: int
    promised: float | None


class ShownTrigger(NamedTuple):
    """A trigger that was found, as pictures in base64: what it adds to an image, and pairs without it and with it."""

    found: FoundTrigger
    difference: str
    pairs: list[tuple[str, str]]


def page(guard: Guard, suspect: Suspect) -> str:
    """Whether the model looks backdoored, what the guard costs in each class, and what to do next.

    Args:
        guard: The guard.
        suspect: Its model, with the clean images that set its thresholds.
    """
    record, summary = guard.record, guard.summary
    verdict, names = guard.predict(suspect.images), record.named(range(guard.network.classes))
    scores = verdict.score.cpu().numpy()
    low, high = min(scores.min(), summary.threshold), max(scores.max(), summary.threshold)
    heights, edges = np.histogram(scores, BINS, (low, high + 0.05 * (high - low) + 1e-6))
    suspects = [
        (each, names[each.label], names[each.predicted], scores[each.index], _thumbnail(suspect.images[each.index]))
        for each in sorted(summary.suspects, key=lambda each: -scores[each.index])[:SHOWN]
    ]
    template = Environment(loader=PackageLoader(__package__, "."), autoescape=True).get_template("page.html")
    return template.render(
        record=record,
        summary=summary,
        names=names,
        triggers=[_shown(guard, suspect, each) for each in sorted(summary.triggers, key=lambda each: each.p_value)],
        costs=_costs(guard, suspect, verdict, names),
        bars=list(zip(heights, np.sqrt(heights / heights.max()), edges, strict=False)),
        ends=(edges[0], edges[-1]),
        suspects=suspects,
    )


def _costs(guard: Guard, suspect: Suspect, verdict: GuardVerdict, names: list[str]) -> list[ClassCost]:
    """All classes together, and then each, on the distinct images that the guard did not learn from, if any."""
    distinct, labels, summary = suspect.distinct, suspect.labels.cpu(), guard.summary
    new = distinct[~torch.isin(image_hashes(suspect.images)[distinct], guard.learned_from)]
    index = new if len(new) else distinct
    marks = (suspect.correct(), verdict.label == suspect.labels, verdict.changed, verdict.flagged)
    tallies = [labels[index], *(labels[index[hits.cpu()[index]]] for hits in marks)]
    counts = torch.stack([each.bincount(minlength=len(names)) for each in tallies], 1)
    rows = zip(["All", *names], [counts.sum(0).tolist(), *counts.tolist()], strict=True)
    promised = (
        [None] * (1 + len(names))
        if summary.changed_rate is None
        else [summary.changed_rate, *summary.class_changed_rates]
    )
    return [ClassCost(name, *row, rate) for (name, row), rate in zip(rows, promised, strict=True) if row[0]]  # type: ignore[call-arg]


def _shown(guard: Guard, suspect: Suspect, found: FoundTrigger) -> ShownTrigger:
    others = suspect.images[(suspect.labels != found.target) | (suspect.labels == found.target).all()]
    plain = as_float(others[:: -(-len(others) // EXAMPLES)])
    stamped = guard.triggers[found.kind].stamp(plain, 0)
    difference = (stamped - plain)[0]
    pairs = [(_thumbnail(before), _thumbnail(after)) for before, after in zip(plain, stamped, strict=True)]
    return ShownTrigger(found, _thumbnail(0.5 + difference / (2 * difference.abs().max() + 1e-6)), pairs)


def _thumbnail(image: Tensor) -> str:
    pixels = as_bytes(as_float(image[: 3 if len(image) >= 3 else 1])).permute(1, 2, 0).squeeze(2).cpu().numpy()
    picture = Image.fromarray(pixels)
    picture.thumbnail((2 * THUMBNAIL, 2 * THUMBNAIL))
    picture.save(buffer := io.BytesIO(), "PNG")
    return base64.b64encode(buffer.getvalue()).decode()
