"""A guard's bounds in forms that the MLflow UI shows: a picture with a panel for each layer, and a table."""

import numpy as np
import pandas as pd
import safetensors.numpy
from jinja2 import Template

from mmac.guard.record import Record

SIDES = ("lower", "upper")
COLUMNS, WIDTH, HEIGHT = 3, 240, 90  # panels in a row, and the size of each one's plot

# Matplotlib would take a third of a second for each trial and victim, on the driver.
PICTURE = Template(
    """<svg xmlns="http://www.w3.org/2000/svg" width="{{ width }}" height="{{ height }}" font-family="sans-serif"
 font-size="11"><rect width="100%" height="100%" fill="white"/>
{% for panel in panels %}<g transform="translate({{ panel.x }} {{ panel.y }})">
<text y="-8" font-weight="bold">{{ panel.title }}</text>
<rect width="{{ w }}" height="{{ h }}" fill="none" stroke="#999"/>
{% for points in panel.lines %}<polyline points="{{ points }}" fill="none" stroke="#0072b2"/>{% endfor %}
<g text-anchor="end"><text x="-4" y="8">{{ panel.high }}</text><text x="-4" y="{{ h }}">{{ panel.low }}</text></g>
<text y="{{ h + 14 }}">{{ panel.legend }}</text></g>
{% endfor %}</svg>""",
    autoescape=True,
)


def bounds_files(record: Record, content: bytes) -> dict[str, bytes]:
    """bounds.svg and bounds.csv, from the content of a guard's bounds.safetensors."""
    arrays = safetensors.numpy.load(content)
    sites = {
        site: {side: arrays[f"{side}/{site}"] for side in SIDES if f"{side}/{site}" in arrays} for site in record.sites
    }
    table = pd.concat({site: pd.DataFrame(sides) for site, sides in sites.items()}, names=["site", "channel"])
    panels = [_panel(index, record.layer_name(index), sides) for index, sides in enumerate(sites.values())]
    size = {"width": min(len(panels), COLUMNS) * (WIDTH + 70), "height": -(-len(panels) // COLUMNS) * (HEIGHT + 55)}
    picture = PICTURE.render(panels=panels, w=WIDTH, h=HEIGHT, **size)
    return {"bounds.svg": picture.encode(), "bounds.csv": table.to_csv().encode()}


def _panel(index: int, title: str, sides: dict[str, np.ndarray]) -> dict[str, object]:
    values = np.concatenate([*sides.values(), [0]])
    low, high, channels = values[np.isfinite(values)].min(), values[np.isfinite(values)].max(), len(sides["upper"])
    x = np.linspace(0, WIDTH, channels + 1).repeat(2)[1:-1]
    heights = (HEIGHT * (high - bound.clip(low, high).repeat(2)) / (high - low or 1) for bound in sides.values())
    return {
        "x": 55 + index % COLUMNS * (WIDTH + 70),
        "y": 25 + index // COLUMNS * (HEIGHT + 55),
        "title": title,
        "lines": [" ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x, y, strict=True)) for y in heights],
        "low": f"{low:.3g}",
        "high": f"{high:.3g}",
        "legend": f"{' and '.join(sides)} bound of {channels} channels",
    }
