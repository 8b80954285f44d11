"""Clean sets and published data sets, laid out as people hold them."""

import io
import json
import os
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from mmac.core.errors import MMACError, MMACWarning
from mmac.core.framing import Framing
from mmac.data.dataset import load_dataset
from mmac.data.decoded import decoded_once
from mmac.data.spec import DatasetSpec
from mmac.data.user import CleanSet, class_indices, read_clean, stream_images


@pytest.fixture
def put(digits, tmp_path):
    def put(*names, kind="PNG"):
        for index, name in enumerate(names):
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(digits.test.images[index, 0]).save(tmp_path / name, kind)

    return put


def read(path, **options):
    clean = read_clean(path, 1, None, **options)
    return {name.rpartition("/")[2]: label for name, label in zip(clean.files, clean.labels, strict=True)}, " ".join(
        clean.notes
    )


TABLES = {
    "plain": "filename,label\n01.png,été\n02.png,dog\n".encode(),
    "Excel, UTF-8": "\ufeffImage Name;Class;\r\n01.png;été;\r\n02.png;dog;\r\n;;\r\n".encode(),
    "Windows": "file,label\r\n01.PNG,été\r\n02.png,dog".encode(),
    "Excel, Unicode text": "label\tfile\r\nété\t01.png\r\ndog\t02.png\r\n".encode("utf-16"),
    "a stated separator": 'sep=|\npath|size|label\n"C:\\images\\01.png"|1,5|"été"\nimages/02.png|2|dog\n'.encode(),
    "no headings": "01.png, été\r02.png, dog\r".encode(),
    "zeros and extensions lost": "id,breed\n1,été\n2,dog\n".encode(),
    "pandas' index": ",file,target\n1,02.png,dog\n2,01.png,été\n".encode(),
    "one-hot": "filename, dog, été\n01.png, 0, 1\n02.png, 1.0, 0\n".encode(),
}


@pytest.mark.parametrize("form", TABLES)
@pytest.mark.parametrize("folder", ["", "images/"])
def test_labels_as_a_spreadsheet_saves_them(form, folder, put, tmp_path):
    put(f"{folder}01.png", f"{folder}02.png")
    (tmp_path / "Labels.CSV").write_bytes(TABLES[form])
    for path in (tmp_path, tmp_path / "Labels.CSV"):
        assert read(path)[0] == {"01.png": "été", "02.png": "dog"}


def test_what_a_table_and_its_folder_do_not_share_is_named(put, tmp_path):
    put("a.png", "b.png", "c.png")
    (tmp_path / "labels.csv").write_text("file,label\na.png,3.0\nb.png,4\ngone.png,5\n")
    labels, notes = read(tmp_path)
    assert labels == {"a.png": "3", "b.png": "4"}
    assert "gone.png" in notes
    assert "no label: c.png" in notes


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("file,label\na.png,1\na.png,2\n", "the labels 1 and 2"),
        ("file,age,sex\na.png,1,f\nb.png,2,m\n", "Head the column of classes 'label'"),
        ("file,label\nx.png,1\n", "outside any class folder.*labels.csv"),
    ],
)
def test_a_table_is_not_guessed_at(table, message, put, tmp_path):
    put("a.png", "b.png")
    (tmp_path / "labels.csv").write_text(table)
    with pytest.raises(MMACError, match=message):
        read(tmp_path)


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize(
    ("train", "held"),
    [("train", "val"), ("data/Training", "data/Testing"), ("seg_train/seg_train", "seg_test/seg_test")],
)
def test_the_held_out_split_is_used_and_named(train, held, packed, put, tmp_path):
    put(
        *(
            f"set/{name}"
            for name in (f"{train}/cat/1.png", f"{train}/dog/2.png", f"{held}/cat/3.png", f"{held}/dog/4.png")
        )
    )
    labels, notes = read(
        tmp_path / shutil.make_archive(tmp_path / "set", "zip", tmp_path / "set") if packed else tmp_path / "set"
    )
    assert labels == {"3.png": "cat", "4.png": "dog"}
    assert f"Used the split {held.removesuffix('/seg_test')}/" in notes


def test_a_class_called_train_is_no_split(put, tmp_path):
    put("train/1.png", "truck/2.png")
    assert read(tmp_path) == ({"1.png": "train", "2.png": "truck"}, "")


def test_an_empty_class_folder_keeps_its_place(put, tmp_path):
    put("ant/1.png", "cat/2.png")
    (tmp_path / "bee").mkdir()
    assert class_indices(read_clean(tmp_path, 1, None), None, 3, tmp_path) == ([0, 2], ["ant", "bee", "cat"])


def test_folders_are_matched_to_a_models_own_names():
    own = ["tench, Tinca tinca", "tabby, tabby cat", "goldfish"]
    assert class_indices(CleanSet(None, ["Tabby_Cat", "tench"], None), None, 3, "clean", own) == ([1, 0], own)
    assert class_indices(CleanSet(None, [0, 1], ["goldfish", "tabby"]), None, 3, "clean", own) == ([2, 1], own)


def test_any_format_under_any_name_is_read_and_every_other_file_is_named(put, tmp_path):
    forms = {
        "a.gif": "GIF",
        "b.jfif": "JPEG",
        "c": "PNG",
        "d.dat": "TIFF",
        "e.png": "JPEG",
        "f.tga": "TGA",
        "g.jp2": "JPEG2000",
    }
    for name, kind in forms.items():
        put(f"cat/{name}", kind=kind)
    put("dog/1.png", "dog/.hidden.png")
    (tmp_path / "cat/notes.md").write_text("words")
    (tmp_path / "cat/plot.eps").write_text("%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 16 16\n")
    labels, notes = read(tmp_path)
    with pytest.warns(MMACWarning) as heard:
        assert len([*stream_images([tmp_path], (1, 16, 16))]) == len(labels) == len(forms) + 1
    for name in ("notes.md", "plot.eps", ".hidden.png"):
        assert name in notes
        assert any(name in str(warning.message) for warning in heard)


@given(
    own=st.tuples(*[st.integers(1, 5000)] * 2),
    wanted=st.tuples(*[st.integers(1, 500)] * 2),
    crop=st.floats(0.5, 1),
    stretch=st.booleans(),
)
def test_a_resized_image_always_holds_the_part_that_is_cut_out(own, wanted, crop, stretch):
    assert all(a >= b for a, b in zip(Framing(crop=crop, stretch=stretch).resized(own, wanted), wanted, strict=True))


def write_parquet(path, split, labels=None, mode="L", names=None):
    def png(image):
        Image.fromarray(image[0]).convert(mode).save(buffer := io.BytesIO(), "PNG")
        return {"bytes": buffer.getvalue()}

    table = pa.table(
        {"image": [png(image) for image in split.images], "label": split.labels if labels is None else labels}
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(
        table.replace_schema_metadata({"huggingface": json.dumps({"info": {"features": {"label": {"names": names}}}})}),
        path,
    )


@pytest.fixture
def parts(digits):
    return [digits.test.take(np.arange(start, start + 100)) for start in (0, 100, 200)]


def test_a_test_split_without_answers_gives_way_to_validation_and_grey_stays_grey(parts, tmp_path):
    write_parquet(tmp_path / "data/train-00000.parquet", parts[0])
    write_parquet(tmp_path / "data/validation-00000.parquet", parts[1])
    write_parquet(tmp_path / "data/test-00000.parquet", parts[2], [-1] * 100)
    data = load_dataset(DatasetSpec(name="folder", path=tmp_path))
    assert np.array_equal(data.test.images, parts[1].images)
    assert not data.flip
    assert load_dataset(DatasetSpec(name="folder", path=tmp_path, flip=True)).flip
    assert read_clean(tmp_path, 1, None).labels == parts[1].labels.tolist()


@pytest.mark.parametrize(("names", "flip"), [(list("0123456789"), False), (list("abcdefghij"), True)])
def test_house_numbers_are_not_mirrored(names, flip, parts, tmp_path):
    for name, part in zip(("train", "test"), parts, strict=False):
        write_parquet(tmp_path / f"{name}.parquet", part, mode="RGB", names=names)
    assert load_dataset(DatasetSpec(name="folder", path=tmp_path)).flip == flip


@pytest.mark.parametrize("pattern", ["{}/{}-00000.parquet", "{}-{}.parquet", "{}/{}/0000.parquet"])
def test_two_configurations_are_not_merged(pattern, parts, tmp_path):
    for config in ("cropped", "full"):
        for name, part in zip(("train", "test"), parts, strict=False):
            write_parquet(tmp_path / pattern.format(config, name), part)
    with pytest.raises(MMACError, match=r"2 configurations.*cropped, full"):
        load_dataset(DatasetSpec(name="folder", path=tmp_path))


def test_kaggles_gtsrb(put, tmp_path):
    put(*(f"{top}/{c}/0000{c}_00000_0000{i}.png" for top in ("Train", "train") for c in (0, 1) for i in range(2)))
    put(*(f"{top}/0000{i}.png" for top in ("Test", "test") for i in range(6)), "Meta/0.png", "Meta/1.png")
    (tmp_path / "Test.csv").write_text(
        "Width,ClassId,Path\n" + "".join(f"16,{i % 2},Test/0000{i}.png\n" for i in range(6))
    )
    (tmp_path / "Train.csv").write_text("Width,ClassId,Path\n")
    data = load_dataset(DatasetSpec(name="gtsrb", path=tmp_path))
    assert (data.train.labels.tolist(), data.test.labels.tolist(), data.flip) == ([0, 0, 1, 1], [0, 1] * 3, False)


def test_the_cache_of_images_drops_what_was_used_longest_ago(tmp_path, monkeypatch):
    monkeypatch.setenv("MMAC_CACHE", str(tmp_path))
    monkeypatch.setenv("MMAC_IMAGE_CACHE_GB", "0.00025")
    decoded = []
    for name in "abacab":
        for file in tmp_path.glob("images/*"):  # the clock may not have moved
            os.utime(file, (0, file.stat().st_mtime - 10))
        decoded_once([], name, lambda name=name: decoded.append(name) or np.zeros(100_000, np.uint8))
    assert decoded == list("abcb")
    assert sum(file.stat().st_size for file in tmp_path.glob("images/*")) < 250_000


@pytest.mark.parametrize(
    "text",
    [
        "Our photographs,,\n\nfile,by,label\na.png,x,3\nb.png,y,12\nTotal,,15\n",
        "# Exported today\nfile,by,label\n,,(class)\na.png,x,3.00E+00\nb.png,y,１２\n",
    ],
)
def test_titles_totals_and_spelled_numbers_in_a_table_of_labels(text):
    from mmac.data.table import read_table

    table = read_table(text.encode(), "labels.csv", ["a.png", "b.png"])
    assert (table.labels, table.absent) == ({"a.png": "3", "b.png": "12"}, [])


@pytest.mark.parametrize(("keys", "tested"), [({}, 3), ({"test_every": 2}, 6)])
def test_class_folders_alone_give_a_share_of_each_class_to_the_tests(keys, tested, put, tmp_path):
    put(*(f"{name}/{index}.png" for name in ("cat", "dog") for index in range(12)))
    data = load_dataset(DatasetSpec(name="folder", path=tmp_path, **keys))
    assert (np.bincount(data.test.labels).tolist(), len(data.train.labels)) == ([tested] * 2, 24 - 2 * tested)
