"""Inputs that could give a wrong guard in silence, and the limits on what may be brought."""

import copy
import csv
import errno
import io
import os
import re
import resource
import shutil
import struct
import sys
import tarfile
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import mmac
from commands import CHECKOUT, invoke, run
from mmac.cli.geometry import Geometry, alternatives, better_geometry
from mmac.cli.output import COLUMNS, print_csv, print_table
from mmac.core.framing import STRETCH
from mmac.data.images import decode
from mmac.data.user import read_clean
from mmac.graph.tracing import Logits

BRIEF = ("--set", "method=mmdf")


def saved(folder, pictures, labels, suffix="png"):
    for index, (picture, label) in enumerate(zip(pictures, labels, strict=True)):
        (folder / str(label)).mkdir(parents=True, exist_ok=True)
        Image.fromarray(picture).save(folder / str(label) / f"{index}.{suffix}")
    return folder


def test_a_crop_is_named_and_is_then_kept_with_the_guard(backdoored, repair_command, tmp_path):
    images, labels = (each[::3] for each in backdoored.clean)
    wide = saved(tmp_path / "wide", np.pad(images[:, 0], ((0, 0), (0, 0), (6, 6))), labels)
    assert "Pass --crop" in repair_command("--size", "16", *BRIEF, clean=wide)
    repair_command("--force", "--size", "16", "--crop", "1", *BRIEF, clean=wide)
    guard = mmac.load(tmp_path / "guard")
    assert torch.equal(read_clean(wide, 1, (16, 16), guard.record.framing).images, torch.tensor(images))
    assert guard.record.misreads == []


def test_another_size_is_named(backdoored, tmp_path):
    images, labels = (each[::4] for each in backdoored.clean)
    large = saved(tmp_path / "large", images[:, 0].repeat(4, 1).repeat(4, 2), labels)
    data, given = read_clean(large, 1, None), Geometry((64, 64), STRETCH)
    advice = better_geometry(
        Logits(backdoored.model),
        lambda geometry, most: read_clean(large, 1, *geometry, most=most),
        dict(zip(data.files, map(int, data.labels), strict=True)),
        given,
        alternatives(given, False, (16, 16), 0.2),
    )
    assert advice.endswith("Pass --size 16")


def test_a_class_that_is_never_right_and_several_true_outputs_are_named(backdoored):
    images, labels = backdoored.clean
    kept = (labels != 3) | (np.cumsum(labels == 3) <= 8)
    blind = copy.deepcopy(backdoored.model)
    blind[-1].bias.data[3] = -1000
    config = mmac.RepairConfig.mmdf(steps=1)
    with pytest.warns(mmac.MMACWarning, match="no image of the class 3 right"):
        assert "class 3" in mmac.repair(blind, images[kept], labels[kept], config).record.caveats()[0]
    blind[-1].bias.data[3] = 1000
    with pytest.warns(mmac.MMACWarning, match="several outputs are true at once"):
        mmac.repair(nn.Sequential(blind, nn.Sigmoid()), images, None, config)


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("size", [None, (12, 12)])
def test_sixteen_bits_are_kept(suffix, size, digits, tmp_path):
    counts = digits.test.images[:2].astype(np.uint16) + 1000
    np.savez(tmp_path / "scans.npz", images=counts, labels=[0, 1])
    files, array = (
        read_clean(path, 1, size).images
        for path in (saved(tmp_path / "a", counts[:, 0], [0, 1], suffix), tmp_path / "scans.npz")
    )
    torch.testing.assert_close(files, array, atol=1e-6, rtol=0)


def test_bits_that_are_lost_are_named(digits):
    with pytest.warns(mmac.MMACWarning, match="only the top 8"):
        decode(sixteen_bit_colour_png(), "deep.png", 3, None, keep_depth=True)
    Image.fromarray(digits.test.images[0, 0].astype(np.uint16)).save(file := io.BytesIO(), "PNG")
    with pytest.warns(mmac.MMACWarning, match="rounded to 8"):
        decode(file.getvalue(), "scan.png", 1, None)


def sixteen_bit_colour_png():
    chunks = (b"IHDR" + struct.pack(">IIBBBBB", 1, 1, 16, 2, 0, 0, 0), b"IDAT" + zlib.compress(bytes(7)), b"IEND")
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks
    )


def test_a_fourth_band_is_no_alpha(digits, tmp_path):
    bands = digits.test.images[:8, 0].reshape(2, 4, 16, 16)
    np.savez(tmp_path / "bands.npz", images=bands, labels=[0, 1])
    folder = saved(tmp_path / "tiffs", bands.transpose(0, 2, 3, 1), [0, 1], "tif")
    assert torch.equal(read_clean(folder, 4, None).images, torch.tensor(bands))
    resized = read_clean(tmp_path / "bands.npz", 4, (12, 12)).images
    torch.testing.assert_close(read_clean(folder, 4, (12, 12)).images / 255, resized, atol=0.003, rtol=0)
    with pytest.raises(mmac.MMACError, match=r"takes 13 channels.*\.npz"):
        read_clean(folder, 13, None)


def test_a_name_stays_one_cell_of_text(capsys):
    name = "a\r=1+1\x1b[2J.png"
    row = dict(zip(COLUMNS, (name, 1, " =cmd", False, 0.5, 0.5, None, False), strict=True))
    print_csv([row])
    (found,) = csv.DictReader(io.StringIO(capsys.readouterr().out, newline=""))
    assert (found["image"], found["class"]) == (name, "' =cmd")
    print_table([row])
    assert capsys.readouterr().out.endswith("a\\r=1+1\\x1b[2J.png\n")


def test_no_file_of_a_guard_names_a_folder_of_this_machine(repair_command, tmp_path):
    repair_command(*BRIEF)
    for name in ("out.onnx", "out.pt2"):
        invoke("export", tmp_path / "guard", tmp_path / "guard" / name)
    for file in (tmp_path / "guard").iterdir():
        assert not re.search(f"{re.escape(str(CHECKOUT))}/|site-packages".encode(), file.read_bytes()), file


def test_a_full_disk_is_found_first_and_a_late_one_loses_neither_guard(repair_command, tmp_path, monkeypatch):
    repair_command(*BRIEF)
    before, write = {file: file.read_bytes() for file in (tmp_path / "guard").iterdir()}, Path.write_bytes
    with monkeypatch.context() as full:
        full.setattr(shutil, "disk_usage", lambda path, usage=shutil.disk_usage: usage(path)._replace(free=10_000))
        message = repair_command("--force", *BRIEF, code=2)
    assert "0.0 MB free" in message
    assert "will take" not in message

    def failing(path, content):
        if path.parent == tmp_path / "guard" and "bounds" in path.name:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(path, content)

    monkeypatch.setattr(Path, "write_bytes", failing)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    spare = re.search(r"The new guard is in (\S+)\. ", repair_command("--force", *BRIEF, "--set", "seed=1", code=2))[1]
    assert {file: file.read_bytes() for file in (tmp_path / "guard").iterdir()} == before
    assert mmac.load(spare).record.config.seed == 1


LIMITS = """
import sys
from typer.testing import CliRunner
from mmac_ray.cli.commands import app
for line in sys.argv[1:]:
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    print(result.exit_code, " ".join(result.output.split()))
"""


def test_what_passes_a_limit_is_refused_within_a_cap_on_memory_and_time(files, tmp_path):
    shutil.copy(files / "model.pt", tmp_path)
    (tmp_path / "clean").symlink_to(files / "clean")
    with (tmp_path / "big.tar").open("wb") as file:  # sparse
        (header := tarfile.TarInfo("notes.bin")).size = 2_700_000_000
        file.write(header.tobuf())
        file.truncate(header.size + 2048)
    with zipfile.ZipFile(tmp_path / "many.zip", "w") as zipped:
        for index in range(10):
            zipped.writestr(f"{index}.bin", b"")
            zipped.filelist[-1].file_size = 500_000_000
    saved(tmp_path / "photos", [np.zeros((3000, 4000), np.uint8)] * 2, [0, 1])
    merges = "".join(f"k{i + 1}: &k{i + 1} {{<<: [*k{i}, *k{i}, *k{i}]}}\n" for i in range(40))
    (tmp_path / "merges.yaml").write_text("k0: &k0 {a: 1}\n" + merges)
    saved(tmp_path / "set", [np.zeros((8, 8), np.uint8)] * 2, [0, 1])
    for index in range(2, 2 + os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // (6 << 20)):
        (tmp_path / f"set/0/{index}.png").symlink_to("0.png")
    repair = "repair --model small_cnn --weights model.pt --out guard --clean"
    refusals = {
        f"{repair} big.tar": "2,700 MB, and the limit",
        f"{repair} many.zip": "limit of 4 GB",
        f"{repair} clean --size 4000": "1280x1280",
        f"{repair} photos": "1280x1280",
        f"{repair} clean --set steps=1000000000": "limit of 1,000,000",
        f"{repair} clean --set maxima_per_class=1000000": "limit of 10,000",
        "sweep --dry-run --set dataset.size=1024": "limit for the digits",
        "sweep --dry-run --set dataset.name=folder --data set --set dataset.size=1024": "half of this machine's memory",
        "sweep --dry-run --set train.epochs=1000000000": "limit of 100,000",
        "sweep merges.yaml": "1,000,000 values",
    }

    def capped():
        resource.setrlimit(resource.RLIMIT_DATA, (2 << 30,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (120,) * 2)

    env = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    lines = run(sys.executable, "-c", LIMITS, *refusals, cwd=tmp_path, preexec_fn=capped, env=env).splitlines()
    for line, message in zip(lines, refusals.values(), strict=True):
        assert line.startswith("2 ")
        assert message in line
