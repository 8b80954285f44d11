"""What trainers and repairers have in common, inside their own processes."""

import os
import socket
import tempfile
import time
from pathlib import Path
from typing import Any

import ray
import torch

from mmac.errors import MMACError, first_line
from mmac.hardware import pick_device
from mmac.specs import VictimSpec
from mmac.victims import Victim
from mmac_ray.materials import Materials
from mmac_ray.store import Entry


class Worker:
    """An actor on the CPUs and the GPU that Ray assigned to it. It writes nothing but scratch files."""

    def __init__(self, materials: Materials, cpus: int, gpus: float) -> None:
        # The cluster launcher exports OMP_NUM_THREADS=1, whatever a worker holds.
        torch.set_num_threads(cpus)
        self.materials = materials
        self.device = pick_device("auto" if gpus else "cpu")
        self.scratch = tempfile.TemporaryDirectory(prefix="mmac-worker-")
        if self.device.type == "cuda":
            torch.backends.cudnn.deterministic = True
        self.place = {
            "node": f"{socket.gethostname()} ({ray.util.get_node_ip_address()})",
            "device": torch.cuda.get_device_name() if self.device.type == "cuda" else "cpu",
            "gpu": os.environ.get("CUDA_VISIBLE_DEVICES", "") if gpus else "",
            "threads": torch.get_num_threads(),
            "pid": os.getpid(),
        }

    def victim(self, spec: VictimSpec, saved: bytes | None = None) -> Victim:
        """Build a victim on this worker's device."""
        local = self.materials.localised(spec, Path(self.scratch.name))
        return Victim(local, self.materials.data, self.device, saved)

    def stamp(self, started: float) -> dict[str, Any]:
        """Where and when a job ran."""
        ended = time.time()
        return {"place": self.place, "started": started, "ended": ended, "seconds": ended - started}

    def failure(self, error: Exception, started: float) -> Entry:
        """A job's error as its result. A `lasting` one would only happen again."""
        lasting = isinstance(error, MMACError | FloatingPointError)
        reason = str(error) if lasting else first_line(error)
        if isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error):
            reason = f"out of memory ({reason}); lower the batch sizes or J_c, or run fewer workers"
        return Entry({"error": reason, "lasting": lasting, **self.stamp(started)})
