"""CUDA graphs for the steps of an optimisation.

A small network's kernels take microseconds, so a GPU that is fed by Python mostly waits. A step that has been
captured as a graph is launched by one call.
"""

import gc
import os
import random
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from mmac.core.errors import MMACWarning, first_line

SWITCH = "MMAC_CUDA_GRAPHS"  # at 0, no step is captured
WARM_UPS = 2  # plain calls before a capture. The first creates the optimisers' state, and the last is audited

aten = torch.ops.aten


class HostTraffic(TorchDispatchMode):
    """Counts the operators that run on a device, and notes each that involves the host, which a graph can't replay.

    Attributes:
        operators: How often each operator ran, views included.
        found: A phrase for each transfer, read of a value, or random draw on the host.
    """

    def __init__(self) -> None:
        super().__init__()
        self.operators: Counter[Any] = Counter()
        self.found: list[str] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        given = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        tensors = given + [leaf for leaf in tree_leaves(result) if isinstance(leaf, Tensor)]
        if all(tensor.is_cpu for tensor in tensors):
            if torch.Tag.nondeterministic_seeded in func.tags:
                self.found.append(f"{func} draws on the CPU")
            return result
        self.operators[func] += 1
        copies = func in (aten.copy_.default, aten._to_copy.default)
        masked = func is not aten.index.Tensor or any(index.dtype == torch.bool for index in given[1:])
        if torch.Tag.data_dependent_output in func.tags or (torch.Tag.dynamic_output_shape in func.tags and masked):
            self.found.append(f"{func} reads a value back")
        elif func is aten.lift_fresh.default or any(t.is_cpu and (copies or t.ndim) for t in given + tensors * copies):
            self.found.append(f"{func} copies between the CPU and the device")
        return result


@cache
def _side_stream(device: torch.device, thread: int) -> torch.cuda.Stream:
    """One for each thread, since every stream costs a workspace and a cache of memory."""
    return torch.cuda.Stream(device)


class CUDAGraphs:
    """Records graphs that share one pool of memory, on a side stream."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.pool = device, torch.cuda.graph_pool_handle()
        self.stream = _side_stream(device, threading.get_ident())

    @contextmanager
    def warming_up(self) -> Iterator[None]:
        """Run on the capture's stream, so that the libraries set up their workspaces there."""
        usual = torch.cuda.current_stream(self.device)
        self.stream.wait_stream(usual)
        try:
            with torch.cuda.stream(self.stream):
                yield
        finally:
            usual.wait_stream(self.stream)

    def record(self, work: Callable[[], Tensor]) -> tuple[Callable[[], None], Tensor]:
        """Capture `work` without running it. Returns the graph's replay, and the tensor that each replay fills."""
        try:
            return self._record(work, self.pool)
        except RuntimeError:
            # A failed capture leaves the device's generator unusable until another capture has ended.
            self._record(lambda: torch.zeros(1, device=self.device), None)
            raise

    def _record(self, work: Callable[[], Tensor], pool: Any) -> tuple[Callable[[], None], Tensor]:
        graph, collecting = torch.cuda.CUDAGraph(), gc.isenabled()
        gc.disable()  # freeing an older graph is not allowed during a capture
        try:
            # The outer block restores the stream if the capture fails. Other threads may go on using CUDA.
            with self.warming_up(), torch.cuda.graph(graph, pool, self.stream, capture_error_mode="thread_local"):
                output = work()
        finally:
            if collecting:
                gc.enable()
        return graph.replay, output


RECORDERS: dict[str, Callable[[torch.device], Any]] = {"cuda": CUDAGraphs}  # by the type of device


class CapturedStep:
    """A step that is replayed as a graph where the device has them, and is plainly called elsewhere.

    Each combination of the inputs' shapes gets its own graph, after `WARM_UPS` plain calls. A step that can't be
    captured goes on plainly, with a warning. None is captured under `torch.use_deterministic_algorithms`.

    Args:
        step: Takes the inputs and returns one tensor. It must launch the same operators at every call, and keep its
            state in tensors that it changes in place.
        device: Where it runs. Off the CPU, an input that is a number reaches `step` as a tensor.
        name: What the warning calls it.
        enabled: If false, it is always called plainly.
    """

    def __init__(self, step: Callable[..., Tensor], device: torch.device, name: str, enabled: bool = True) -> None:
        self.step, self.device, self.name = step, device, name
        enabled = enabled and os.environ.get(SWITCH) != "0" and not torch.are_deterministic_algorithms_enabled()
        self._recorder = RECORDERS[device.type](device) if enabled and device.type in RECORDERS else None
        self._calls: Counter[object] = Counter()
        self._graphs: dict[object, tuple[list[Tensor], Callable[[], None], Tensor]] = {}

    def __call__(self, *given: Tensor | float) -> Tensor:
        if self.device.type == "cpu":
            return self.step(*given)
        inputs = [each if isinstance(each, Tensor) else torch.full((), each, device=self.device) for each in given]
        if self._recorder is None:
            return self.step(*inputs)
        shapes = tuple(each.shape for each in inputs)
        self._calls[shapes] += 1
        if self._calls[shapes] <= WARM_UPS:
            with self._recorder.warming_up():
                return self._audited(inputs) if self._calls[shapes] == WARM_UPS else self.step(*inputs)
        if shapes not in self._graphs:
            static = [each.clone() for each in inputs]
            try:
                replay, output = self._recorder.record(lambda: self.step(*static))
            except RuntimeError as error:
                self._fall_back(first_line(error))
                return self.step(*inputs)
            self._graphs[shapes] = static, replay, output
        static, replay, output = self._graphs[shapes]
        for place, value in zip(static, inputs, strict=True):
            place.copy_(value)
        replay()
        return output.clone()

    def _audited(self, inputs: list[Tensor]) -> Tensor:
        """A graph would silently repeat whatever the host contributed to the step that it recorded."""
        before = random.getstate()
        with HostTraffic() as traffic:
            output = self.step(*inputs)
        if causes := traffic.found + ["it uses Python's random module"] * (random.getstate() != before):
            self._fall_back(causes[0])
        return output

    def _fall_back(self, cause: str) -> None:
        self._recorder = None
        self._graphs.clear()
        warnings.warn(f"{self.name} can't run as a CUDA graph, and will be slower: {cause}.", MMACWarning, stacklevel=2)
