"""Labels in a table beside the images, as a spreadsheet saves it."""

import csv
import io
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import PurePosixPath
from typing import NamedTuple

from mmac.core.errors import MMACError, some
from mmac.core.files import decode_text
from mmac.core.inputs import SEVERAL_LABELS
from mmac.data.json_labels import json_rows
from mmac.data.splits import of_different_splits, split_of

SUFFIXES = (".csv", ".tsv", ".txt", ".jsonl", ".json")
# Headings of the labels' column, the likeliest first.
HEADINGS = ("label", "labels", "class", "classid", "classname", "category", "target", "y", "labelname", "labelid")


class Table(NamedTuple):
    """What a table says of some images."""

    labels: dict[str, str]  # by the image's name
    absent: list[str]  # files that it lists and that are not there
    names: list[str] | None = None  # the classes in order, if each has a column


def read_table(content: bytes, where: str, images: Collection[str], folder: str = "") -> Table | None:
    """Match a table's rows to these images, whose names start in `folder`. None if it names none of them."""
    rows = json_rows(content, where) if where.lower().endswith((".json", ".jsonl")) else _rows(content, where)
    find = _Finder(images, folder, [cell for row in rows for cell in row])
    width = max(map(len, rows), default=0)
    rows = [row + [""] * (width - len(row)) for row in rows]
    hits = [len({find(row[column]) for row in rows} - {None}) for column in range(width)]
    if not any(hits):
        return None
    # A column of row numbers can match files named 1.png, so one with extensions wins a tie.
    files = max(range(width), key=lambda column: (hits[column], "." in rows[-1][column], bool(rows[0][column])))
    headings, rows = _body(rows, files, find)
    others = [column for column in range(width) if column != files and any(row[column] for row in rows)]
    names = None
    if headings and len(others) > 1 and all(_one_hot([row[c] for c in others]) for row in rows):
        names = [headings[column] for column in others]
        labels = [names[[_label(row[c]) for c in others].index("1")] for row in rows]
    else:
        _refuse_several_labels(headings, rows, others, where)
        column = _label_column(headings, others, where)
        labels = [_label(row[column]) for row in rows]
        if listed := [label for label in labels if re.fullmatch(r"\[.*[, ].*\]", label)]:
            raise MMACError(f"Rows of {where} have several labels, such as {listed[0]}. {SEVERAL_LABELS}")
    table = Table({}, [], names)
    for row, label in zip(rows, labels, strict=True):
        if (image := find(row[files])) is None:
            table.absent.append(row[files])
        elif label and table.labels.setdefault(image, label) != label:
            raise MMACError(
                f"{where} gives {image} the labels {table.labels[image]} and {label}. Keep one. {SEVERAL_LABELS}"
            )
    return table


def _rows(content: bytes, where: str) -> list[list[str]]:
    text = re.sub(r"\r\n?", "\n", decode_text(content, where))
    if stated := re.match(r'"?sep=(.)"?\n', text):
        text, delimiters = text[stated.end() :], stated[1]
    else:
        delimiters = ",;\t| "

    def parsed(delimiter: str) -> list[list[str]]:
        try:
            rows = list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t"))
        except csv.Error:
            return []
        return [[cell.strip() for cell in row] for row in rows if any(cell.strip() for cell in row)]

    return max(map(parsed, delimiters), key=lambda rows: sum(len(row) > 1 for row in rows))


def _body(rows: list[list[str]], files: int, find: "_Finder") -> tuple[list[str] | None, list[list[str]]]:
    """The headings, and the rows about images: without a title above them, or a total or a note below."""
    suffixed = all(PurePosixPath(row[files]).suffix for row in rows if find(row[files]))

    def about_an_image(row: list[str]) -> bool:
        return bool(find(row[files]) or re.search(r"\.[A-Za-z]\w{1,3}$", row[files]))

    first = next(index for index, row in enumerate(rows) if about_an_image(row))
    # Where names have no extension, a missing image's looks like any other word.
    above = rows[:first] if suffixed else rows[: min(first, 1)]
    known = [index for index, row in enumerate(rows[:first]) if any(_plain(cell) in HEADINGS for cell in row)]
    at = known[-1] if known else max(range(len(above)), key=lambda i: (sum(map(bool, above[i])), i), default=-1)
    body = [row for row in rows[at + 1 :] if about_an_image(row) or (row[files] and not suffixed)]
    return rows[at] if at >= 0 else None, body


def _plain(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def _refuse_several_labels(
    headings: list[str] | None, rows: list[list[str]], others: Sequence[int], where: str
) -> None:
    """Refuse columns of 0 and 1 of which a row has several, unless one column is headed as the labels'."""
    if headings and any(_plain(headings[column]) in HEADINGS for column in others):
        return
    flags = [column for column in others if all(_label(row[column]) in ("0", "1", "") for row in rows)]
    if several := sum(sum(_label(row[column]) == "1" for column in flags) > 1 for row in rows):
        raise MMACError(
            f"{several:,} rows of {where} have several labels. {SEVERAL_LABELS} If one of its columns is the class, "
            "head it 'label'."
        )


def _label_column(headings: list[str] | None, others: Sequence[int], where: str) -> int:
    named = {_plain(headings[c]): c for c in others if headings and headings[c]}
    if known := [named[heading] for heading in HEADINGS if heading in named]:
        return known[0]
    if len(candidates := list(named.values()) or others) == 1:
        return candidates[0]
    if not others:
        raise MMACError(f"{where} names images, but has no labels. Put each one's class in a column headed 'label'.")
    found = f"the columns {some(headings, 12)}" if headings else f"{len(others) + 1} columns and no headings"
    raise MMACError(f"{where} has {found}. Head the column of classes 'label'.")


def _label(cell: str) -> str:
    """A spreadsheet may show the class 3 as 3.0, 3,00 or 3.00E+00."""
    digits = unicodedata.normalize("NFKC", cell)
    if re.fullmatch(r"\d([.,]\d+)?[Ee]\+\d{1,2}", digits) and (value := float(digits.replace(",", "."))).is_integer():
        return str(int(value))
    return whole[1] if (whole := re.fullmatch(r"(\d+)([.,]0+)?", digits)) else cell


def _one_hot(cells: list[str]) -> bool:
    return sorted(map(_label, cells)) == ["0"] * (len(cells) - 1) + ["1"]


class _Finder:
    """Finds the image that a cell names, with or without its extension, in any case and with either slash.

    One path must be the end of the other, so train/1.png is never test/1.png. A cell's leading folders may be another
    machine's, unless they name another split than `folder` does, or other `cells` lead into `folder` itself.
    """

    def __init__(self, images: Collection[str], folder: str, cells: Collection[str]) -> None:
        self.folder = self._parts(folder)[-1]
        self.endings: dict[str, set[str]] = defaultdict(set)
        self.whole: dict[str, set[str]] = defaultdict(set)
        for image in images:
            parts = self._parts(image)
            for start in range(len(parts)):
                for spelling in self._spellings("/".join(parts[start:])):
                    self.endings[spelling].add(image)
                    if not start:
                        self.whole[spelling].add(image)
        self.exact = any(above[-1:] == [self.folder] for cell in cells for above, _ in self._longer(cell))

    def __call__(self, cell: str) -> str | None:
        for form in ("/".join(self._parts(cell)), _unpadded(_label(cell))):
            if found := self.whole.get(form) if len(self.endings.get(form, ())) > 1 else self.endings.get(form):
                return next(iter(found)) if len(found) == 1 else None
        for above, image in self._longer(cell):
            elsewhere = self.exact or (split_of(above[-1]) and of_different_splits(above[-1], f"{self.folder}/{image}"))
            if above[-1] == self.folder or not elsewhere:
                return image
        return None

    def _longer(self, cell: str) -> list[tuple[list[str], str]]:
        """Each image whose whole name ends the cell, with the folders that the cell puts above it."""
        parts = self._parts(cell)
        ends = ((parts[:start], self.whole.get("/".join(parts[start:]), ())) for start in range(1, len(parts)))
        return [(above, next(iter(found))) for above, found in ends if len(found) == 1]

    @staticmethod
    def _parts(name: str) -> list[str]:
        parts = unicodedata.normalize("NFC", name).casefold().replace("\\", "/").split("/")
        return [part for part in parts if part not in ("", ".")] or [""]

    @staticmethod
    def _spellings(form: str) -> set[str]:
        stem = form.removesuffix(PurePosixPath(form).suffix)
        return {form, stem, _unpadded(stem)}


def _unpadded(name: str) -> str:
    """A spreadsheet drops the zeros of 0007."""
    return str(int(name)) if name.isdecimal() else name
