"""The device of tests/gpu: the stand-in, or with MMAC_TEST_DEVICE=cuda a real GPU.

One process never has both, since PyTorch would take the stand-in for its accelerator.
"""

import os

import pytest
import torch

IS_REAL = os.environ.get("MMAC_TEST_DEVICE") == "cuda"
CPU, GPU, missing = torch.device("cpu"), torch.device("cuda", 0), ""
if IS_REAL:
    missing = "" if torch.cuda.is_available() else f"needs a GPU, and PyTorch {torch.__version__} finds none"
elif torch.__version__ >= "2.10":
    from stand_in import GPU
else:
    missing = "the stand-in GPU needs PyTorch 2.10"

needs_gpu = pytest.mark.skipif(bool(missing), reason=missing)
real = pytest.mark.skipif(not IS_REAL, reason="needs a real GPU: make test-gpu")


def is_on_gpu(*tensors):
    return {tensor.device for tensor in tensors} == {GPU}
