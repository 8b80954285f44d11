"""How a folder of clean images says their classes: by folders, under a split's folder, in a table, or file by file."""

from pathlib import Path, PurePosixPath
from typing import NamedTuple

from mmac.core.errors import MMACError, some
from mmac.data.images import Source, looks_like_image, natural
from mmac.data.json_labels import sidecar_labels
from mmac.data.splits import SPLITS, of_different_splits, split_of
from mmac.data.table import SUFFIXES, Table, read_table
from mmac.data.tree import content, folders, hidden, read_tree


class Layout(NamedTuple):
    """The images to use, with their labels, and what the user should know of the choice."""

    files: list[tuple[str, Source]]
    labels: list[str] | None
    classes: list[str]  # that have a folder, even an empty one
    names: list[str] | None  # the class order, where a table states one
    notes: list[str]


def read_layout(path: Path, table: Path | None = None, labelled: bool = True) -> Layout:
    """Find the images and labels in a folder or an archive. A `table` outranks any folder's name."""
    tree = read_tree(path)
    images = {name: source for name, source in tree.items() if looks_like_image(name, source)}
    if not images:
        raise MMACError(f"{path} has no images. Put each image in its class's folder, as in cat/1.png or 3/1.png.")
    strays, notes = [name for name in tree if name not in images] + hidden(path), list[str]()
    labels: dict[str, str] | None = None
    classes, names = list[str](), None
    find = labelled and table is None
    sidecars = sidecar_labels(tree, images, ".cls") if find else {}
    if find and not sidecars and (found := _class_folders(path, list(images), strays, notes)):
        labels, classes = found
    elif find and (sidecars := sidecars or sidecar_labels(tree, images, ".json")):
        labels, used_files = {name: label for name, (label, _) in sidecars.items()}, {f for _, f in sidecars.values()}
        strays = [name for name in strays if name not in used_files]
        notes.append(f"Took each label from the file beside its image, such as {min(used_files)}.")
        if unlisted := [name for name in images if name not in labels]:
            notes.append(f"Skipped, since they have no such file: {some(unlisted, 50)}.")
    elif labelled:
        tables = {name: tree[name] for name in strays if name in tree and _is_table(name)}
        used, read = _best_table(
            {str(table): table} if table else tables, list(images), path, explicit=table is not None
        )
        labels, names, strays = read.labels, read.names, [name for name in strays if name != used]
        notes.append(f"Took the labels from {used}.")
        if read.absent:
            notes.append(f"{used} lists files that are not in {path}: {some(read.absent, 50)}.")
        if unlisted := [name for name in images if name not in labels]:
            notes.append(f"Skipped, since {used} gives them no label: {some(unlisted, 50)}.")
    if strays:
        notes.append(f"Skipped, as hidden or not images: {some(strays, 50)}.")
    kept = [name for name in images if labels is None or name in labels]
    files = [(f"{path}/{name}", images[name]) for name in kept]
    return Layout(files, None if labels is None else [labels[name] for name in kept], classes, names, notes)


def _class_folders(
    path: Path, images: list[str], strays: list[str], notes: list[str]
) -> tuple[dict[str, str], list[str]] | None:
    """Each image's class and all the class folders, below any folders that only wrap or split them."""
    prefix, has_table = "", any(map(_is_table, strays))
    while True:
        inside = [name.removeprefix(prefix) for name in images if name.startswith(prefix)]
        if not all("/" in name for name in inside):
            return None
        level = sorted({name.partition("/")[0] for name in inside}, key=natural)
        deep = [each for each in level if all(n.count("/") > 1 for n in inside if n.startswith(f"{each}/"))]
        if all(split_of(each) in SPLITS for each in level) and (deep or has_table):
            if not deep:
                return None
            taken = min(deep, key=lambda each: SPLITS.index(split_of(each)))
            others = "".join(f" For {each}/, give it as --clean." for each in deep if each != taken)
            left = f", and left out {some([f'{each}/' for each in level if each != taken])}" * (len(level) > 1)
            notes.append(f"Used the split {prefix}{taken}/{left}.{others}")
            prefix += f"{taken}/"
        elif len(level) == 1 and deep:
            prefix += f"{level[0]}/"
        else:
            break
    beside = {each.removeprefix(prefix).partition("/")[0] for each in folders(path) if each.startswith(prefix)}
    if len(level) == 1 and has_table:
        return None  # images/ beside labels.csv
    return {prefix + name: name.partition("/")[0] for name in inside}, sorted(beside | set(level))


def _is_table(name: str) -> bool:
    return name.lower().endswith(SUFFIXES)


def _best_table(tables: dict[str, Source], images: list[str], path: Path, explicit: bool) -> tuple[str, Table]:
    """The table that labels images: a held-out split's before the training one's, and then the longest."""
    found, unreadable = {}, []
    for name, source in tables.items():
        if isinstance(source, Path) and not source.is_file():
            raise MMACError(f"There is no table of labels at {source}. Check the path.")
        # Splits may name their files alike, so a table is first matched to the images beside it, or of its name.
        table = PurePosixPath(name)
        near = [i for i in images if i.startswith((f"{table.parent}/", f"{table.with_suffix('')}/"))]
        others = [i for i in images if explicit or not of_different_splits(name, str(PurePosixPath(i).parent))]
        try:
            read = read_table(content(source), name, near or others, path.resolve().name)
        except MMACError as error:
            if explicit or not name.lower().endswith((".txt", ".json")):
                raise
            unreadable.append(error)  # it may be a README or a configuration
            continue
        if read and len(set(read.labels.values())) > (not explicit) and "submission" not in name.lower():
            found[name] = read
    if found:
        return max(found.items(), key=lambda item: ("train" not in item[0].lower(), len(item[1].labels)))
    if unreadable:
        raise unreadable[0]
    if explicit:
        raise MMACError(
            f"{next(iter(tables))} labels none of the images in {path}. Give it the columns filename,label, with "
            f"names such as {images[0]}."
        )
    loose = [name for name in images if "/" not in name] or images
    tried = f", and no table labels them by those paths ({some(list(tables), 3)})" * bool(tables)
    raise MMACError(
        f"{path} has {len(loose)} images outside any class folder ({some(loose, 3)}){tried}. Put each in its class's "
        "folder, as in cat/1.png; or add labels.csv, with the columns filename,label; or pass --no-labels."
    )
