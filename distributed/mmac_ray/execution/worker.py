"""What trainers and defenders have in common, inside their own processes."""

import os
import socket
import tempfile
import time
import traceback
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch

from mmac.core.aliases import renamed_arguments
from mmac.core.errors import MMACError, first_line
from mmac.core.hardware import CPU, FREE_MEMORY, be_deterministic, exact, fault, is_out_of_memory, peak_memory_share
from mmac.experiments.spec import VictimSpec
from mmac.experiments.victims import Victim
from mmac_ray.storage.store import Entry
from mmac_ray.study.context import StudyContext

CHECKPOINT = "checkpoint.safetensors"
UNSEEN = "Ray counts a GPU there, but PyTorch sees none, so its work runs on the CPU. Is PyTorch a CPU build?"


class DeviceLostError(Exception):
    """An error has left the worker's device unusable, as a CUDA error does until the process ends."""


class Worker:
    """An actor on the CPUs and the GPU that Ray assigned to it. It writes nothing but scratch files."""

    @renamed_arguments(materials="context")
    def __init__(self, context: StudyContext, cpus: int, gpus: float) -> None:
        # The cluster launcher exports OMP_NUM_THREADS=1, whatever a worker holds.
        torch.set_num_threads(cpus)
        self.context = context
        context.register()
        if context.study.resources.deterministic:
            be_deterministic()
        counted = bool(gpus and torch.cuda.device_count())
        self.fault = fault(torch.device("cuda")) if counted else None
        self.fault_may_pass = bool(self.fault and self.fault.endswith(FREE_MEMORY))
        self.warning = None if counted or not gpus else UNSEEN
        self.device = torch.device("cuda") if counted and not self.fault else CPU
        self.heard: set[str] = set()  # the warnings of its jobs, for the driver to show
        self.scratch = tempfile.TemporaryDirectory(prefix="mmac-worker-")
        self._for_life = ExitStack()
        self._for_life.enter_context(exact(self.device))
        self.place = {
            "node": socket.gethostname(),
            "device": torch.cuda.get_device_name() if self.device.type == "cuda" else "cpu",
            "gpu": os.environ.get("CUDA_VISIBLE_DEVICES", "") if gpus else "",
            "threads": torch.get_num_threads(),
            "pid": os.getpid(),
        }

    def victim(self, spec: VictimSpec, saved: bytes | None = None) -> Victim:
        """Build a victim on this worker's device."""
        local = self.context.localised(spec, Path(self.scratch.name))
        return Victim(local, self.context.data, self.device, saved, self.context.pretrained.get(spec.model.name))

    def stamp(self, started: float) -> dict[str, Any]:
        """Where and when a job ran, with this worker's warnings and its peak of GPU memory so far."""
        ended = time.time()
        times = {"started": started, "ended": ended, "seconds": ended - started}
        return {
            "place": self.place,
            **times,
            "gpu_memory_share": peak_memory_share(self.device),
            "warnings": sorted(self.heard),
        }

    def failure(self, error: Exception, started: float) -> Entry:
        """A job's error as its result. A `lasting` one would only happen again.

        Raises `DeviceLostError` if no later job could succeed here, so that the pool replaces the actor.
        """
        lasting = isinstance(error, MMACError | FloatingPointError)
        reason = str(error) if lasting else first_line(error)
        if crowded := is_out_of_memory(error):
            reason = f"out of memory ({reason}); lower the batch sizes or J_c, or run fewer workers"
        elif not lasting and fault(self.device):
            raise DeviceLostError(reason) from error
        meta = {"error": reason, "traceback": "".join(traceback.format_exception(error)), "lasting": lasting}
        return Entry(meta | {"out_of_memory": crowded} | self.stamp(started))
