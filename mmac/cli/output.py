"""Printing verdicts one at a time, so that memory does not grow with their number."""

import csv
import io
import json
import re
from collections.abc import Iterable
from typing import Any

from mmac.core.files import spreadsheet_text

COLUMNS = ("image", "label", "class", "flagged", "score", "p_value", "signal", "changed")


def printable(text: str, lines: bool = False) -> str:
    """Text with its control characters written out, so that a file's name can't move the cursor or start a row."""
    controls = r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]"
    return re.sub(controls, lambda found: found[0] if lines and found[0] == "\n" else ascii(found[0])[1:-1], text)


def print_table(rows: Iterable[dict[str, Any]]) -> None:
    """Fixed columns, with the name last since its length is unknown."""
    print(f"{'label':>5}  {'class':<14}  {'flagged':<7}  {'score':>8}  {'p_value':>8}  {'signal':<8}  changed  image")
    for row in rows:
        figures = f"{'yes' if row['flagged'] else 'no':<7}  {row['score']:>8.3f}  {row['p_value']:>8.2g}"
        reasons = f"{row.get('signal') or '':<8}  {'yes' if row.get('changed') else 'no':<7}"
        print(
            f"{row['label']:>5}  {printable(row['class'] or ''):<14}  {figures}  {reasons}  {printable(row['image'])}"
        )


def print_csv(rows: Iterable[dict[str, Any]]) -> None:
    """With a header."""
    print(",".join(COLUMNS))
    for row in rows:
        # `csv` quotes only the characters that end its own lines, so it writes CR LF, which is then cut off.
        cells = {key: spreadsheet_text(v) if isinstance(v, str) else v for key, v in row.items()}
        csv.DictWriter(line := io.StringIO(), COLUMNS).writerow(cells)
        print(line.getvalue().removesuffix("\r\n"))


def print_json(rows: Iterable[dict[str, Any]]) -> None:
    """One array, with an object on each line."""
    print("[", end="")
    for index, row in enumerate(rows):
        print("," * bool(index) + "\n" + json.dumps(row), end="")
    print("\n]")
