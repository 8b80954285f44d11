"""GPUs that are counted but do not work, as PyTorch shows them."""

import io
import warnings
import zipfile

import pytest
import torch

import mmac
from commands import invoke
from mmac.core import hardware
from mmac.core.seeding import seeded
from mmac.graph import pt2


def old_driver(patch):
    def is_available():
        warnings.warn("CUDA initialization: The NVIDIA driver on your system is too old", stacklevel=1)
        return False

    patch.setattr(torch.cuda, "is_available", is_available)
    return "driver on your system is too old"


def old_card(patch):
    def ones(*size, device=None, real=torch.ones, **options):
        if str(device).startswith("cuda"):
            raise torch.AcceleratorError("CUDA error: no kernel image is available for execution on the device")
        return real(*size, device=device, **options)

    patch.setattr(torch.cuda, "is_available", lambda: True)
    patch.setattr(torch, "ones", ones)
    return "no kernel image"


@pytest.fixture(params=[old_driver, old_card])
def cause(request, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    hardware._first_fault.cache_clear()
    yield request.param(monkeypatch)
    hardware._first_fault.cache_clear()


def test_auto_falls_back_to_the_cpu_and_says_why(cause):
    with pytest.warns(mmac.MMACWarning, match=f"runs on the CPU.*{cause}.*Update the driver"):
        assert hardware.pick_device().type == "cpu"
    with pytest.raises(mmac.MMACError, match=f"'cuda:0' can't be used.*{cause}"):
        hardware.pick_device("cuda:0")


def test_a_gpu_that_was_out_of_memory_is_probed_again(monkeypatch):
    def ones(*size, device=None, real=torch.ones):
        if not asked:
            asked.append(device)
            raise torch.AcceleratorError("CUDA error: out of memory")
        return real(*size)

    asked = []
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "ones", ones)
    hardware._first_fault.cache_clear()
    try:
        with pytest.warns(mmac.MMACWarning, match="Free some of its memory"):
            assert [hardware.pick_device().type for _ in range(2)] == ["cpu", "cuda"]
    finally:
        hardware._first_fault.cache_clear()


def test_seeding_leaves_a_gpu_that_is_not_in_use_alone(cause):
    draws = []
    for _ in range(2):
        with seeded("any"):
            draws.append(torch.rand(1))
    assert draws[0] == draws[1]


def test_a_command_prints_the_warning_plainly(guard, backdoored, tmp_path, cause):
    guard.save(tmp_path)
    (tmp_path / "broken.png").write_text("")
    output = invoke("predict", tmp_path, tmp_path / "broken.png", code=1)
    assert "Warning: The GPU can't be used" in output
    assert "MMACWarning" not in output


@pytest.mark.parametrize("allow_pickle", [False, True])
def test_a_program_exported_on_cuda_opens_on_the_cpu(allow_pickle, backdoored):
    class Ramped(torch.nn.Sequential):
        def forward(self, x):
            return super().forward(x) + torch.arange(10, device=x.device)

    model, x, buffer = Ramped(*backdoored.model), backdoored.images[:4], io.BytesIO()
    # No GPU is at hand. Its archive differs from the CPU's in the devices that its JSON names.
    saved = zipfile.ZipFile(io.BytesIO(pt2.dumps(torch.export.export(model, (x,)))))
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in saved.namelist():
            archive.writestr(name, saved.read(name).replace(b'"cpu", "index": null', b'"cuda", "index": 0'))
    assert buffer.getvalue().count(b'"cuda"') > 20
    torch.testing.assert_close(pt2.loads(buffer.getvalue(), "it", allow_pickle).module()(x), model(x))


def test_large_products_of_bfloat16_are_worked_out_in_float32_to_the_same_result():
    a = torch.randn(128, 200, generator=torch.Generator().manual_seed(0)).bfloat16()
    with torch.profiler.profile(record_shapes=True) as profile, hardware.WideProducts():
        wide = torch.addmm(a, a @ a.T, a, beta=2)
    assert {event.input_dtypes[0] for event in profile.events() if event.name in ("aten::mm", "aten::addmm")} == {
        "float"
    }
    torch.testing.assert_close(wide, torch.addmm(a, a @ a.T, a, beta=2), atol=1, rtol=0.02)
