import io
import struct
import zlib

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from PIL import Image

from mmac.core.errors import MMACError
from mmac.data.class_lists import read_class_names
from mmac.data.images import decode
from mmac.data.user import CleanSet, class_indices, read_clean


def encoded(image, kind, **options):
    image.save(buffer := io.BytesIO(), kind, **options)
    return buffer.getvalue()


def turned(image):
    exif = Image.Exif()
    exif[0x0112] = 6
    return encoded(image.transpose(Image.Transpose.ROTATE_90), "JPEG", quality=100, exif=exif)


def sixteen_bit(image):
    return Image.fromarray(np.asarray(image).astype(np.uint16) * 257)


FORMS = {
    **{
        kind: lambda i, kind=kind: encoded(i.convert("RGB"), kind, lossless=True)
        for kind in ("PNG", "BMP", "WEBP", "PPM", "TIFF")
    },
    "JPEG": lambda i: encoded(i.convert("RGB"), "JPEG", quality=100),
    **{mode: lambda i, mode=mode: encoded(i.convert(mode), "PNG") for mode in ("L", "LA", "P", "RGBA")},
    "CMYK": lambda i: encoded(i.convert("CMYK"), "JPEG", quality=100),
    **{f"16-bit {kind}": lambda i, kind=kind: encoded(sixteen_bit(i), kind) for kind in ("PNG", "TIFF", "PPM")},
    "EXIF": turned,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("channels", [1, 3])
def test_every_encoding_gives_the_same_pixels(form, channels, digits):
    pixels = digits.test.images[0, :, :, 2:]
    found = decode(FORMS[form](Image.fromarray(pixels[0])), form, channels, None, keep_depth=True)
    found = np.round(255 * found) if form.startswith("16") else found
    assert found.shape == (channels, 16, 14)
    assert np.abs(found.astype(int) - pixels).max() <= 2


def test_an_untidy_folder(digits, tmp_path):
    image = Image.fromarray(digits.test.images[0, 0])
    for name, side in (("chat/é.PNG", 16), ("猫/b.JpEg", 40), ("猫/more/c.tif", 9)):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        image.resize((side, side)).save(tmp_path / name)
    for name in (".DS_Store", "chat/Thumbs.db", "chat/._é.PNG", ".ipynb_checkpoints/x.png"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("stray")
    clean = read_clean(tmp_path, 1, (12, 16))
    assert (clean.images.shape, clean.labels) == ((3, 1, 12, 16), ["chat", "猫", "猫"])
    with pytest.raises(MMACError, match=r"b\.JpEg is 40x40.*--size"):
        read_clean(tmp_path, 1, None)
    (tmp_path / "chat/cut.png").write_bytes(encoded(image, "PNG")[:80])
    with pytest.raises(MMACError, match=r"cut\.png is not a readable image"):
        read_clean(tmp_path, 1, (16, 16))


@pytest.mark.parametrize("side", [9_000, 500_000])
def test_an_absurd_image_is_refused_from_its_header(side):
    content = bytearray(encoded(Image.new("L", (1, 1)), "PNG"))
    content[16:24] = struct.pack(">II", side, side)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    with pytest.raises(MMACError, match="limit of 64,000,000 pixels"):
        decode(bytes(content), "huge.png", 3, (32, 32))


@pytest.mark.parametrize(
    ("folders", "order", "outputs", "expected"),
    [
        (["10", "2", "0"], None, 11, [10, 2, 0]),
        (["10", "2", "1"], None, 3, [2, 1, 0]),
        (["10_ten", "2_two"], None, 2, [1, 0]),
        (["dog", "cat"], None, 2, [1, 0]),
        (["dog", "cat"], ["dog", "fish", "cat"], 3, [0, 2]),
        (["0", "1"], ["1", "0"], 2, [1, 0]),
        (["e\u0301te\u0301"], ["hiver", "été"], 2, [1]),
    ],
)
def test_class_order(folders, order, outputs, expected):
    assert class_indices(CleanSet(None, folders, None), order, outputs, "clean")[0] == expected


def test_an_unknown_class_order_is_not_guessed():
    with pytest.raises(MMACError, match="--classes"):
        class_indices(CleanSet(None, ["cat", "dog"], None), None, 10, "clean")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_class_file(encoding, tmp_path):
    (tmp_path / "names.txt").write_bytes("été \r\ndog\r\n\r\n".encode(encoding))
    assert read_class_names(str(tmp_path / "names.txt")) == read_class_names("été, dog") == ["été", "dog"]


def test_folders_npz_and_parquet_agree(backdoored, files, tmp_path):
    images, labels = backdoored.clean
    np.savez(tmp_path / "nchw.npz", images=images, labels=labels)
    np.savez(tmp_path / "nhwc.NPZ.npz", X=images.transpose(0, 2, 3, 1), y=labels[:, None])
    np.savez(tmp_path / "plain.npz", images[:, 0], labels)
    cells = [{"bytes": encoded(Image.fromarray(image[0]), "PNG")} for image in images]
    pq.write_table(pa.table({"image": cells, "label": labels}), tmp_path / "clean.parquet")
    for path in (*tmp_path.iterdir(), files / "clean"):
        clean = read_clean(path, 1, None)
        assert torch.equal(clean.images, torch.tensor(images)), path
        assert class_indices(clean, None, 10, path)[0] == labels.tolist()


def test_an_npz_of_objects_is_not_unpickled(tmp_path):
    np.savez(tmp_path / "x.npz", images=np.array([{}], object), labels=[0])
    with pytest.raises(MMACError, match="plain arrays"):
        read_clean(tmp_path / "x.npz", 1, None)
