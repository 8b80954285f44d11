"""Printing verdicts one at a time, so that memory does not grow with their number."""

import csv
import json
import sys
from collections.abc import Iterable
from typing import Any

from mmac.core.files import spreadsheet_text

COLUMNS = ("image", "label", "class", "flagged", "score", "p_value", "signal", "changed")


def print_table(rows: Iterable[dict[str, Any]]) -> None:
    """Fixed columns, with the name last since its length is unknown."""
    print(f"{'label':>5}  {'class':<14}  {'flagged':<7}  {'score':>8}  {'p_value':>8}  {'signal':<8}  changed  image")
    for row in rows:
        figures = f"{'yes' if row['flagged'] else 'no':<7}  {row['score']:>8.3f}  {row['p_value']:>8.2g}"
        reasons = f"{row.get('signal') or '':<8}  {'yes' if row.get('changed') else 'no':<7}"
        print(f"{row['label']:>5}  {row['class'] or '':<14}  {figures}  {reasons}  {row['image']}")


def print_csv(rows: Iterable[dict[str, Any]]) -> None:
    """With a header."""
    writer = csv.DictWriter(sys.stdout, COLUMNS, lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({key: spreadsheet_text(v) if isinstance(v, str) else v for key, v in row.items()})


def print_json(rows: Iterable[dict[str, Any]]) -> None:
    """One array, with an object on each line."""
    print("[", end="")
    for index, row in enumerate(rows):
        print("," * bool(index) + "\n" + json.dumps(row), end="")
    print("\n]")
