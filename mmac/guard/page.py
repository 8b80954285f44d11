"""A repair's report: one HTML page that needs no other file."""

import base64
import io

import numpy as np
import torch
from jinja2 import Environment, PackageLoader
from PIL import Image
from torch import Tensor

from mmac.core.pixels import as_bytes, as_float
from mmac.guard.guard import Guard
from mmac.method.suspect import Suspect

BINS, SHOWN, THUMBNAIL = 40, 40, 96


def page(guard: Guard, suspect: Suspect) -> str:
    """Accuracy by class, the clean scores with the threshold, and the suspect images."""
    record, summary, labels = guard.record, guard.summary, suspect.labels.cpu()
    verdict, names = guard.predict(suspect.images), record.named(range(guard.network.classes))
    tallies = [
        labels,
        *(labels[hits.cpu()] for hits in (suspect.correct(), verdict.label == suspect.labels, verdict.flagged)),
    ]
    counts = torch.stack([each.bincount(minlength=len(names)) for each in tallies], 1).tolist()
    classes = [(name, *row) for name, row in zip(names, counts, strict=True) if row[0]]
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
        classes=classes,
        bars=list(zip(heights, np.sqrt(heights / heights.max()), edges, strict=False)),
        ends=(edges[0], edges[-1]),
        suspects=suspects,
    )


def _thumbnail(image: Tensor) -> str:
    pixels = as_bytes(as_float(image[: 3 if len(image) >= 3 else 1])).permute(1, 2, 0).squeeze(2).cpu().numpy()
    picture = Image.fromarray(pixels)
    picture.thumbnail((2 * THUMBNAIL, 2 * THUMBNAIL))
    picture.save(buffer := io.BytesIO(), "PNG")
    return base64.b64encode(buffer.getvalue()).decode()
