import hashlib
import io
import pickle
import tarfile
import threading
import zipfile
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from mmac.core.errors import MMACError
from mmac.data.dataset import Cut, load_dataset
from mmac.data.decoded import decoded_once
from mmac.data.spec import DatasetSpec


def load(name, path, **options):
    return load_dataset(DatasetSpec(name=name, path=path, **options))


def png(image):
    buffer = io.BytesIO()
    Image.fromarray(image.transpose(1, 2, 0)).save(buffer, "PNG")
    return buffer.getvalue()


def write_tar(path, files):
    with tarfile.open(path, "w:gz", compresslevel=1) as tar:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return path


@pytest.fixture(scope="module")
def cifar100(real_data):
    return load("cifar100", real_data / "cifar100-sample")


@given(
    counts=st.lists(st.integers(3, 60), min_size=2, max_size=6), clean=st.integers(1, 50), share=st.floats(0.01, 0.4)
)
def test_the_three_splits_are_disjoint_complete_and_hold_every_class(counts, clean, share):
    labels = np.repeat(np.arange(len(counts)), counts)
    cut = Cut(labels, clean, share)
    parts = (cut.clean(clean), cut.search, cut.report)
    assert sorted(np.concatenate(parts)) == list(range(len(labels)))
    assert all(len(set(labels[part])) == len(counts) for part in parts)
    assert np.array_equal(cut.search, Cut(labels, 500, share).search)


def test_parquet(cifar100):
    assert (cifar100.train.images.shape, len(cifar100.test.labels)) == ((8000, 3, 32, 32), 2000)
    assert cifar100.class_names[0] == "apple"


def test_images_are_decoded_again_only_if_their_file_the_size_or_the_cache_has_changed(cifar100, tmp_path, monkeypatch):
    monkeypatch.setenv("MMAC_CACHE", str(tmp_path / "cache"))
    file, images, calls = tmp_path / "images", cifar100.test.images[:20], []

    def read(size=None):
        assert np.array_equal(decoded_once([file], size, lambda: calls.append(size) or images), images)
        return len(calls)

    file.write_bytes(b"one")
    assert (read(), read()) == (1, 1)
    (cached,) = (tmp_path / "cache" / "images").iterdir()
    content = bytearray(cached.read_bytes())
    content[len(content) // 2] ^= 1
    cached.write_bytes(content)
    assert (read(), read(), read((16, 16))) == (2, 2, 3)
    file.write_bytes(b"two")
    assert read() == 4


@pytest.mark.parametrize("name", ["cifar10", "cifar100"])
@pytest.mark.parametrize("binary", [False, True])
def test_the_original_cifar_archives(name, binary, cifar100, tmp_path):
    ten = name == "cifar10"
    train, test = (
        split.take(np.flatnonzero(split.labels < (10 if ten else 100))[:2000])
        for split in (cifar100.train, cifar100.test)
    )
    batches = {f"data_batch_{i + 1}": train.take(part) for i, part in enumerate(np.array_split(range(800), 5))}
    files = {}
    for member, (images, labels) in (batches | {"test_batch": test} if ten else {"train": train, "test": test}).items():
        rows = images.reshape(len(labels), -1)
        if binary:
            files[f"cifar/{member}.bin"] = (
                np.column_stack([*([] if ten else [labels // 5]), labels, rows]).astype("u1").tobytes()
            )
        else:
            files[f"cifar/{member}"] = pickle.dumps(
                {"data": rows, "labels" if ten else "fine_labels": labels.tolist()}, 4
            )
    data = load(name, write_tar(tmp_path / "cifar.tar.gz", files))
    assert all(np.array_equal(got, want) for got, want in zip((*data.train, *data.test), (*train, *test), strict=True))


def test_cifar_is_downloaded_once_and_again_after_a_broken_transfer(cifar100, tmp_path, monkeypatch):
    from torchvision.datasets import CIFAR100

    images, labels = cifar100.test
    batch = pickle.dumps({"data": images.reshape(len(labels), -1), "fine_labels": labels.tolist()}, 4)
    archive = write_tar(tmp_path / "cifar.tar.gz", {"cifar/train": batch, "cifar/test": batch}).read_bytes()
    body = b"ffff\r\ncut short"

    class Mirror(BaseHTTPRequestHandler):
        def do_GET(self):
            with suppress(ConnectionError):  # a first request only looks for a redirect, and hangs up
                self.wfile.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n" + body)

    with HTTPServer(("127.0.0.1", 0), Mirror) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("MMAC_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(CIFAR100, "url", f"http://127.0.0.1:{server.server_port}/cifar.tar.gz")
        monkeypatch.setattr(CIFAR100, "tgz_md5", hashlib.md5(archive).hexdigest())
        with pytest.raises(MMACError, match=r"could not be downloaded.*--data"):
            load("cifar100", None)
        body = b"%x\r\n%b\r\n0\r\n\r\n" % (len(archive), archive)
        assert np.array_equal(load("cifar100", None).test.images, images)
        server.shutdown()
    assert np.array_equal(load("cifar100", None).test.labels, labels)


def test_a_cifar_batch_cannot_run_code(tmp_path):
    class Payload:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    (tmp_path / "train").write_bytes(pickle.dumps(Payload()))
    with pytest.raises(MMACError, match="not a CIFAR batch"):
        load("cifar100", tmp_path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("name", "file", "classes", "shape"),
    [
        ("gtsrb", "gtsrb-sample.tar.gz", 43, (3440, 3, 32, 32)),
        ("tiny_imagenet", "tiny-imagenet-sample.tar.gz", 21, (1680, 3, 64, 64)),
    ],
)
def test_original_layouts_packed_unpacked_and_as_parquet(name, file, classes, shape, real_data, tmp_path):
    packed = load(name, real_data / file)
    assert (packed.classes, packed.train.images.shape, packed.flip) == (classes, shape, name != "gtsrb")
    with tarfile.open(real_data / file) as tar:
        tar.extractall(tmp_path / "unpacked", filter="data")
    assert load(name, tmp_path / "unpacked").digest == packed.digest
    (tmp_path / "tables").mkdir()
    for part, (images, labels) in (("train", packed.train), ("valid", packed.test)):
        table = pa.table({"image": [{"bytes": png(image)} for image in images], "label": labels})
        pq.write_table(table, tmp_path / "tables" / f"{part}-0.parquet")
    assert load(name, tmp_path / "tables").digest == packed.digest


def test_an_image_folder_in_an_archive_writes_nothing(cifar100, tmp_path):
    (tmp_path / "inner").mkdir()
    with zipfile.ZipFile(archive := tmp_path / "inner" / "pets.zip", "w") as zipped:
        for index in range(48):
            zipped.writestr(f"pets/{('10', '9')[index % 2]}/{index}.png", png(cifar100.train.images[index]))
        zipped.writestr("../escaped.txt", "x")
        zipped.writestr(str(tmp_path / "absolute.txt"), "x")
    data = load("folder", archive, size=16)
    assert (data.class_names, data.train.images.shape, len(data.test.labels)) == (["9", "10"], (36, 3, 16, 16), 12)
    assert [path.name for path in tmp_path.rglob("*")] == ["inner", "pets.zip"]


def test_a_cut_archive_is_named(real_data, tmp_path):
    (tmp_path / "cut.tar.gz").write_bytes((real_data / "gtsrb-sample.tar.gz").read_bytes()[:99999])
    with pytest.raises(MMACError, match=r"cut\.tar\.gz is not a whole"):
        load("gtsrb", tmp_path / "cut.tar.gz")
