"""Labels and class orders in the forms that people keep them in, and those that must not be guessed."""

import io
import json
import tarfile

import numpy as np
import pyarrow as pa
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from mmac.core.errors import MMACError
from mmac.data.class_lists import read_class_names
from mmac.data.sampling import sample
from mmac.data.table import read_table
from mmac.data.user import CleanSet, class_indices, read_clean

NAMES = ["zero", "one, uno", "two"]


@pytest.fixture
def png(digits):
    Image.fromarray(digits.test.images[0, 0]).save(buffer := io.BytesIO(), "PNG")
    return buffer.getvalue()


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


@pytest.mark.parametrize(
    "text",
    [
        "0:zero\n1:one, uno\n2:two\n",
        "3\ttwo\r\n1\tzero\r\n2\tone, uno\r\n",
        'index,name\n0,zero\n1,"one, uno"\n2,two',
        "two 2\nzero 0\none, uno 1",
        json.dumps(NAMES),
        json.dumps({"two": 2, "zero": 0, "one, uno": 1}, indent=1),
        json.dumps({"id2label": dict(enumerate(NAMES)), "hidden_size": 8}),
        "{0: 'zero',\n 1: 'one, uno',\n 2: 'two'}",
    ],
)
def test_a_class_order_in_any_form(text, tmp_path):
    assert read_class_names(str(write(tmp_path, {"classes": text}) / "classes")) == NAMES


def test_numbers_that_are_part_of_the_names_stay(tmp_path):
    write(tmp_path, {"stars": "2 stars\n1 star\n", "digits": '{"1": 0, "10": 1, "2": 2}', "gap": '{"a": 0, "b": 2}'})
    assert read_class_names(str(tmp_path / "stars"), ["1 star"]) == ["2 stars", "1 star"]
    assert read_class_names(str(tmp_path / "digits")) == ["1", "10", "2"]
    with pytest.raises(MMACError, match="does not number"):
        read_class_names(str(tmp_path / "gap"))


def test_a_name_of_two_outputs_is_refused_only_where_it_is_used():
    names = ["crane", "n01440764 tench, Tinca tinca", "crane"]
    assert class_indices(CleanSet(None, ["n01440764", "tench"], None), names, 3, "clean")[0] == [1, 1]
    with pytest.raises(MMACError, match=r"'crane' names more than one output \(0 and 2\).*Number the folders"):
        class_indices(CleanSet(None, ["crane"], None), names, 3, "clean")


@pytest.mark.parametrize(
    ("rows", "images", "folder", "expected"),
    [
        ("train/1.png,cat", ["test/1.png"], "set", None),
        ("cats/1.png,cat", ["dogs/1.png"], "set", None),
        ("train/1.png,cat", ["1.png"], "test", None),
        ("train/1.png,cat\ntest/1.png,dog", ["1.png"], "test", {"1.png": "dog"}),
        ("monday/1.png,cat\nmonday/2.png,cat\nfriday/1.png,dog", ["1.png", "2.png"], "friday", {"1.png": "dog"}),
        ("/data/test/1.png,dog\n/data/train/2.png,cat", ["test/1.png", "test/2.png"], "set", {"test/1.png": "dog"}),
        ("./1.png,dog", ["images/1.png"], "set", {"images/1.png": "dog"}),
    ],
)
def test_a_row_labels_only_the_file_that_it_names(rows, images, folder, expected):
    table = read_table(f"file,label\n{rows}\n".encode(), "labels.csv", images, folder)
    assert (table and table.labels) == expected


def test_the_training_table_does_not_label_the_test_images(png, tmp_path):
    write(tmp_path, {"test/1.png": png, "test/2.png": png, "train.csv": "file,label\n1.png,cat\n2.png,dog\n"})
    with pytest.raises(MMACError, match=r"no table labels them.*train\.csv"):
        read_clean(tmp_path, 1, None)


def test_a_table_in_a_legacy_encoding_is_refused_but_a_readme_is_not(png, tmp_path):
    text = "file,label\n1.png,кошка\n2.png,пёс\n"
    write(tmp_path, {"1.png": png, "2.png": png, "labels.csv": text, "readme.txt": "кошка".encode("cp1251")})
    assert read_clean(tmp_path, 1, None).labels == ["кошка", "пёс"]
    with pytest.raises(MMACError, match=r"Line 2 of labels\.csv is not UTF-8.*Save"):
        read_clean(write(tmp_path, {"labels.csv": text.encode("cp1251")}), 1, None)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", "file,even,prime\n1.png,1,1\n2.png,0,1\n3.png,0,0\n4.png,1,0"),
        ("a.csv", "file,tags\n1.png,haze\n2.png,water\n3.png,haze water\n4.png,water;haze"),
        ("a.csv", "file,label\n1.png,haze\n1.png,water"),
        ("metadata.jsonl", '{"file_name": "1.png", "labels": [0, 2]}\n{"file_name": "2.png", "labels": [1]}'),
    ],
)
def test_several_labels_for_an_image_are_called_that(name, text, png, tmp_path):
    write(tmp_path, {f"{i}.png": png for i in range(1, 5)} | {name: text})
    with pytest.raises(MMACError, match="Multi-label models are not supported"):
        class_indices(read_clean(tmp_path, 1, None), None, 2, tmp_path)


@pytest.mark.parametrize(
    "files",
    [
        {"metadata.jsonl": '{"file_name": "a.png", "label": 3}\n{"file_name": "b.png", "label": 0}\n'},
        {"labels.json": '{"a.png": 3, "b.png": 0}', "info.json": '{"version": 1}'},
        {"a.cls": "3\n", "b.cls": "0"},
        {"a.json": '{"label": 3}', "b.json": '{"cls": 0}'},
    ],
)
def test_labels_as_the_hub_lays_them_out(files, png, tmp_path):
    folder = write(tmp_path / "set", {"a.png": png, "b.png": png} | files)
    with tarfile.open(tmp_path / "shard.tar", "w") as shard:
        shard.add(folder, "set")
    assert read_clean(folder, 1, None).labels == read_clean(tmp_path / "shard.tar", 1, None).labels == ["3", "0"]


def test_a_data_set_that_was_saved_to_disk(png, tmp_path):
    for name, labels in (("train/data-0.arrow", [1]), ("test/data-0.arrow", [3, 0]), ("test/cache-1.arrow", [5])):
        table = pa.table({"image": [{"bytes": png, "path": None}] * len(labels), "label": labels})
        with pa.ipc.new_stream(str(write(tmp_path, {name: ""}) / name), table.schema) as stream:
            stream.write_table(table)
    clean = read_clean(tmp_path, 1, None)
    assert (clean.labels, len(clean.images)) == ([3, 0], 2)


@pytest.mark.parametrize("keys", [("{}_images", "{}_labels"), ("X_{}", "y_{}"), ("{}X", "{}Y")])
@pytest.mark.parametrize("held", ["val", "test"])
def test_the_held_out_arrays_of_an_npz_are_used_and_grey_becomes_rgb(keys, held, digits, tmp_path):
    images, labels = digits.test.take(np.arange(6))
    parts = {"train": slice(4), held: slice(4, 6)}
    arrays = {
        key.format(s): a[part] for s, part in parts.items() for key, a in zip(keys, (images[:, 0], labels), strict=True)
    }
    np.savez(tmp_path / "set.npz", **arrays)
    clean = read_clean(tmp_path / "set.npz", 3, None)
    assert torch.equal(clean.images, torch.tensor(images[4:]).expand(-1, 3, -1, -1))
    assert (clean.labels, keys[0].format(held) in clean.notes[0]) == (labels[4:].tolist(), True)


def test_a_large_clean_set_is_sampled_before_it_is_decoded(png, tmp_path):
    write(tmp_path, {f"{label}/{i}.png": png for label, count in (("common", 60), ("rare", 1)) for i in range(count)})
    clean = read_clean(tmp_path, 1, None, most=10)
    assert clean.labels == ["common"] * 9 + ["rare"]
    assert "10 of the 61" in clean.notes[0]
    write(tmp_path, {str(path): "broken" for path in tmp_path.rglob("*.png") if str(path) not in clean.files})
    assert read_clean(tmp_path, 1, None, most=10).files == clean.files


@given(st.lists(st.integers(0, 4), min_size=1, max_size=200), st.integers(5, 60))
def test_a_sample_keeps_every_class_and_holds_any_smaller_one(labels, most):
    index = sample(len(labels), labels, most)
    assert len(set(index)) == min(most, len(labels))
    assert {labels[i] for i in index} == set(labels)
    assert set(sample(len(labels), labels, most - 1)) <= set(index)
