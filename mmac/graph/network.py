"""The form in which every defense runs a model."""

import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from operator import attrgetter
from typing import Any, Self

import torch
from torch import Tensor, fx, nn
from torch.export import ExportedProgram

from mmac.core.errors import MMACError
from mmac.core.hardware import autocast, exact
from mmac.core.pixels import as_float
from mmac.core.seeding import stream
from mmac.graph import passes
from mmac.graph.norms import Norm, late_norms
from mmac.graph.sites import Site, find_sites, mark_gates, operator
from mmac.graph.tracing import Logits, checked_logits, export, graph_of
from mmac.graph.wrappers import widened

# Called at each site with the graph's tensor; returns the activation that the network goes on with.
Hook = Callable[[Site, Tensor], Tensor]
# The same for the output of each late BatchNorm.
NormHook = Callable[[Norm, Tensor], Tensor]

# Bytes of activations in one pass. It caps memory whatever the batch; on a CPU it also keeps them in cache.
PASS_BYTES = {"cpu": 48 << 20, "cuda": 1 << 30}


def _visit(hook: Callable[[int | None, Tensor], Tensor], index: int | None, x: Tensor) -> Tensor:
    return hook(index, x)


def visits(graph: fx.Graph) -> list[tuple[fx.Node, Any]]:
    """The nodes that call a network's hook, each with its site's index.

    A late BatchNorm has its index from the end, which is negative, and the last linear layer's input has None.
    """
    return [(node, node.args[1]) for node in graph.nodes if node.target is _visit]


class Network(nn.Module):
    """A traced classifier, with a hook at each activation site.

    By default it is tuned for inference and for gradients to its input: weights frozen, BatchNorm folded,
    channels last. A `trainable` one keeps the original parameters, under their original names. `weights`, which
    are a trainable one's, take the place of the program's own. One with `fixed_statistics` always normalises as in
    evaluation, and so trains faster.
    """

    def __init__(
        self,
        program: ExportedProgram,
        device: torch.device,
        bfloat16: bool = False,
        trainable: bool = False,
        weights: Mapping[str, Tensor] | None = None,
        fixed_statistics: bool = False,
    ) -> None:
        super().__init__()
        self.program, self.device, self.reduced = program, device, bfloat16
        module = graph_of(program)
        for name, tensor in (weights or {}).items():
            owner, _, attribute = name.rpartition(".")
            setattr(module.get_submodule(owner), attribute, nn.Parameter(tensor.detach().cpu()))
        graph = module.graph
        image = graph.find_nodes(op="placeholder")[0]
        self.shape: tuple[int, ...] = tuple(int(side) for side in image.meta["val"].shape[1:])
        self.classes = max(int(graph.output_node().all_input_nodes[0].meta["val"].shape[1]), 2)
        self.squash: Callable[[Tensor], Tensor] = lambda logits: logits
        if last := passes.strip_softmax(graph):
            self.squash = getattr(torch, operator(last).lstrip("_"))
            self.squash = self.squash if operator(last) == "sigmoid" else partial(self.squash, dim=1)
            graph.erase_node(last)
        passes.loosen(graph, device)
        lean, norms = fixed_statistics or not trainable, late_norms(module)
        self.norms, sources = nn.ModuleList(norms.values()).to(device), [node.args[0] for node in norms]
        # Folding at each call takes many small operators. They save a CPU time, and cost a GPU more than BatchNorm.
        if lean and (device.type == "cpu" or not trainable):
            passes.fold_batch_norm(module, live=trainable)
        found, head = find_sites(graph, fuse=lean), passes.linear_head(graph)
        self.sites = list(found.values())
        with graph.inserting_after(image):
            hook = graph.placeholder("hook")
        with graph.inserting_after(hook):
            training = graph.placeholder("training")
        for node in graph.nodes:
            if not lean and operator(node) == "batch_norm":
                node.update_arg(5, training)

        def visit_after(node: fx.Node, index: int, shown: Any) -> None:
            with graph.inserting_after(node):
                visit = graph.call_function(_visit, (hook, index, None))
            node.replace_all_uses_with(visit)
            visit.update_arg(2, shown)

        kept = set(graph.nodes)
        for index, (norm, source) in enumerate(zip(norms, sources, strict=True), -len(norms)):
            output: Any = norm if norm in kept else source  # which it was folded into
            visit_after(output, index, output)
        for node, site in found.items():
            visit_after(node, site.index, node.args[0] if site.owes_relu else node)
            if site.owes_relu:
                graph.erase_node(node)
        if head:
            with graph.inserting_before(head):
                head.update_arg(0, graph.call_function(_visit, (hook, None, head.args[0])))
        if bfloat16 and not trainable:
            passes.cast_weights(module, torch.bfloat16)
        self.graph = passes.extracted(module).requires_grad_(trainable)
        self.graph.to(device).to(memory_format=torch.channels_last)
        self.eval()
        image_bytes = (2 if bfloat16 else 4) * sum(map(math.prod, [self.shape, *(site.shape for site in self.sites)]))
        self.chunk = max(PASS_BYTES.get(device.type, PASS_BYTES["cpu"]) // image_bytes, 4)

    @classmethod
    def of(cls, model: nn.Module, shape: tuple[int, ...], device: torch.device, gates: bool = True) -> Self:
        """Trace a copy of `model`, and check that the result computes what the model does.

        Without `gates`, activations such as QuickGELU are no sites, as in a guard of format 1 or 2.
        """
        wrapped = model if isinstance(model, Logits) else Logits(model)
        x = torch.rand(5, *shape, generator=stream("trace"))
        expected = checked_logits(wrapped, x[:3])
        program = export(wrapped, x[3:])
        if gates:
            mark_gates(program.graph)
        network = cls(program, device)
        if not network.sites:
            raise MMACError(
                "The model has no activation function to bound. MMAC needs one of the ReLU family "
                "(ReLU, LeakyReLU, ELU, GELU, SiLU, ...) or tanh; a linear or sigmoid-only model can't be repaired."
            )
        logits = network.logits(x[:2]).cpu()
        compared = slice(int(not expected[:, 0].any()), None)  # not the 0 beside a lone logit
        if (network.squash(logits) - expected[:2])[:, compared].abs().max() > 0.01 * expected.abs().max() + 1e-4:
            raise MMACError(
                "The model's output is random, or depends on the rest of the batch. Look for dropout or "
                "BatchNorm that stays on after .eval(); export a .pt2 file in eval mode."
            )
        if logits.min() >= 0 and (logits.sum(1) - 1).abs().max() < 1e-4:
            raise MMACError("The model returns probabilities. Return the logits from before its softmax.")
        return network

    def forward(
        self,
        x: Tensor,
        hook: Hook = Site.activate,
        tap: Callable[[Tensor], None] | None = None,
        norm: NormHook | None = None,
    ) -> Tensor:
        """The float32 logits of one batch, with gradients. `tap` is shown what a closing linear layer reads."""

        def visit(index: int | None, tensor: Tensor) -> Tensor:
            if index is None:
                if tap:
                    tap(tensor)
                return tensor
            if index < 0:
                return norm(self.norms[index], tensor) if norm else tensor  # type: ignore[arg-type]
            return hook(self.sites[index], tensor)

        # A copy, since a model may work in place on its input.
        x = x.clone(memory_format=torch.channels_last)
        with autocast(self.device, True) if self.reduced else nullcontext():
            logits = self.graph(x, visit, self.training)
        return widened(logits.float() if logits.dtype != torch.float32 else logits)

    def fork(self) -> "Network":
        """A trainable copy. Its BatchNorm follows `.train()` and `.eval()`; its dropout stays off."""
        return Network(self.program, self.device, trainable=True)

    def head(self) -> tuple[Tensor, Tensor | None] | None:
        """The weight and bias of the last layer, if that is a linear one with stored weights."""
        node = passes.linear_head(self.graph.graph)
        if node is None or any(stored.op != "get_attr" for stored in node.all_input_nodes[1:]):
            return None
        weight, *bias = (attrgetter(str(stored.target))(self.graph) for stored in node.all_input_nodes[1:])
        return weight, next(iter(bias), None)

    def stage_ends(self) -> list[Site]:
        """The last site at each resolution. Every site, in a model that has no feature maps."""
        maps = [site for site in self.sites if len(site.shape) == 3 and site.shape[1] > 1]
        sizes = [[site.shape[axis - 1] for axis in site.other_axes] for site in maps]
        return [site for i, site in enumerate(maps) if sizes[i] not in sizes[i + 1 :]] or self.sites

    def pieces(self, x: Tensor) -> tuple[Tensor, ...]:
        """Cut a batch into near-equal parts that each fit one pass."""
        return x.tensor_split(max(-(-len(x) // self.chunk), 1))

    @torch.no_grad()
    def logits(self, images: Tensor, hook: Hook = Site.activate) -> Tensor:
        """The logits of any number of images, bytes or floats, on the network's device."""
        result = torch.empty(len(images), self.classes, device=self.device)
        if len(images):
            with exact(self.device):
                for part, out in zip(self.pieces(images), self.pieces(result), strict=True):
                    out.copy_(self(as_float(part.to(self.device)), hook))
        return result

    def extremes(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """Each channel's lowest and highest activation on each image, with the sites side by side."""
        lows: list[list[Tensor]] = [[] for _ in self.sites]
        highs: list[list[Tensor]] = [[] for _ in self.sites]

        def record(site: Site, x: Tensor) -> Tensor:
            x = site.activate(x)
            high = (x.amax(site.other_axes) if site.other_axes else x).float().clone()
            low = x.amin(site.other_axes) if site.other_axes and site.two_sided else high
            highs[site.index].append(high)
            lows[site.index].append(low.float() if site.two_sided else torch.zeros_like(high))
            return x

        self.logits(images, record)
        return torch.cat([torch.cat(t) for t in lows], 1), torch.cat([torch.cat(t) for t in highs], 1)
