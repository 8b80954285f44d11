"""A model under repair with its clean set, and the work that all its repairs share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property

import torch
from torch import Tensor

from mmac.core.checkpoints import Checkpoints
from mmac.core.hardware import use_bfloat16
from mmac.core.schema import content_id
from mmac.core.seeding import stream
from mmac.data.near_copies import distinct_images
from mmac.graph.network import Network
from mmac.method.bounds import Clip, pack, unpack
from mmac.method.config import BoundsConfig, CalibrationConfig
from mmac.method.maxima import Rounds, Start, ascend, ascent_step, margin
from mmac.method.offsets import Offsets

QUANTILE_SAMPLE = 512  # images that the starting bounds are read from
# Where activations are sparse, a channel's usual peak is far below the one that matters. Starting bounds that lose too
# many right answers, of this many, are raised to each of these shares of their channels' ranges in turn.
FLOOR_SAMPLE, FLOORS = 100, (0, 0.25, 0.5, 0.75, 1)


class Suspect:
    """All that a defense may see: the network, and clean images with their labels.

    Clean logits, activation statistics and maxima of the unbounded network do not depend on λ, α or π.
    They are kept in `shared`, under keys that mean the same in any process, so that workers can trade them.
    `checkpoints` is offered that work, and the state of each long loop.
    """

    def __init__(self, network: Network, images: Tensor, labels: Tensor, fingerprint: str) -> None:
        self.network, self.fingerprint = network, fingerprint
        self.images, self.labels = images.to(network.device), labels.to(network.device)
        self.shared: dict[str, Tensor] = {}
        self.checkpoints = Checkpoints()
        self._scope: tuple[str, ...] = ()
        self._whole: tuple[Suspect, Tensor] | None = None  # the set that this is a part of, and which part
        self._reduced: Network | None = None
        self._split: tuple[object, Tensor, Tensor] | None = None

    def once(self, key: tuple[object, ...], compute: Callable[[], Tensor]) -> Tensor:
        """Compute a tensor that `key` determines, unless it is known."""
        name = self.name_of(*key)
        if name not in self.shared:
            saved = self.checkpoints.restore(name, self.network.device)
            self.shared[name] = value = saved["value"] if saved else compute()
            if not saved:
                self.checkpoints.offer(name, lambda: {"value": value})
        return self.shared[name]

    @contextmanager
    def checkpointed(self, checkpoints: Checkpoints) -> Iterator[None]:
        """Use these checkpoints for the repairs within the block."""
        before, self.checkpoints = self.checkpoints, checkpoints
        try:
            yield
        finally:
            self.checkpoints = before

    def name_of(self, *key: object) -> str:
        """A name for work on these images that `key` determines."""
        return content_id(*self._scope, *key)

    def among(self, index: Tensor) -> "Suspect":
        """The same model with only some of the clean images. Its shared work is kept with this one's."""
        fewer = Suspect(self.network, self.images[index], self.labels[index], self.fingerprint)
        fewer.shared, fewer._reduced, fewer._whole = self.shared, self._reduced, (self, index)
        fewer.checkpoints = self.checkpoints
        fewer._scope = (*self._scope, content_id(index.tolist()))
        return fewer

    def with_images(self, images: Tensor, labels: Tensor, name: str) -> "Suspect":
        """The same model with another clean set. Its shared work is kept with this one's, under `name`."""
        other = Suspect(self.network, images, labels, self.fingerprint)
        other.shared, other._reduced, other.checkpoints = self.shared, self._reduced, self.checkpoints
        other._scope = (*self._scope, name)
        return other

    def fast(self, precision: str = "auto") -> Network:
        """The network at the precision that optimisation runs in."""
        if not use_bfloat16(precision, self.network.device):
            return self.network
        if self._reduced is None:
            self._reduced = Network(self.network.program, self.network.device, bfloat16=True)
        return self._reduced

    def clean_logits(self, network: Network) -> Tensor:
        """f(x) on the clean set."""
        if self._whole and not network.reduced:  # the whole set's are needed anyway, to know its right answers
            whole, index = self._whole
            return whole.clean_logits(network)[index]
        return self.once(("logits", network.reduced), lambda: network.logits(self.images))

    def correct(self) -> Tensor:
        """Which clean images the unbounded model gets right: the paper's D_s."""
        return self.clean_logits(self.network).argmax(1) == self.labels

    def typical_margin(self) -> float:
        """The median margin of the model's answers. It is never 0, since other margins are divided by it."""
        logits = self.clean_logits(self.network)
        return max(float(margin(logits, logits.argmax(1)).median()), 1e-6)

    def split(self, config: CalibrationConfig) -> tuple[Tensor, Tensor]:
        """Indices of the images that fit the bounds, which the model gets right, and of those that calibrate."""
        key = self._split_key(config)
        if self._split is None or self._split[0] != key:  # kept, since selecting by a mask waits for a GPU
            fitting, calibration = self.halves(config)
            self._split = key, fitting[self.correct()[fitting]], calibration
        return self._split[1:]

    @cached_property
    def distinct(self) -> Tensor:
        """Indices, on the CPU, of the images that are no near-copy of an earlier one."""
        if self._whole:
            whole, index = self._whole
            return torch.isin(index.cpu(), whole.distinct).nonzero()[:, 0]
        return distinct_images(self.images)

    def halves(self, config: CalibrationConfig) -> tuple[Tensor, Tensor]:
        """Indices of the images that a detector may learn from, and of those that calibrate its threshold.

        Of several near-copies only the first is in either, since a copy of a learned image scores too well. Under a
        Gaussian threshold, as in the paper, both are all the images.
        """
        seed, held = self._split_key(config)
        usable = self._splittable() if held else torch.arange(len(self.images))
        order = usable[torch.randperm(len(usable), generator=stream("calibration", seed))].to(self.network.device)
        return order[held:], order[:held] if held else order

    def _splittable(self) -> Tensor:
        return self.distinct if len(self.distinct) > 1 else torch.arange(len(self.images))

    def _split_key(self, config: CalibrationConfig) -> tuple[int, int]:
        """All that determines the split: the seed, and how many images are kept from the fit."""
        if config.threshold != "conformal":
            return config.seed, 0
        count = len(self._splittable())
        return config.seed, min(max(round(config.calibration_share * count), 1), count - 1)

    def start(self, config: BoundsConfig) -> Tensor:
        """The bounds that a repair starts from, packed."""
        network = self.fast(config.precision)
        if config.init == "constant":
            value = torch.full((sum(s.channels for s in network.sites),), config.init_value, device=network.device)
            return pack(network.sites, -value, value)
        sample, keeps = self.split(config)[0][:QUANTILE_SAMPLE], config.kept_at_start

        def quantiles() -> Tensor:
            low, high = network.extremes(self.images[sample])
            rank = max(round(config.init_quantile * len(sample)), 1)
            packed = pack(network.sites, -(-low).kthvalue(rank, 0).values, high.kthvalue(rank, 0).values)
            # A channel that clean images leave silent starts all but shut.
            packed = packed.clamp(min=1e-3 * packed.abs().mean())
            if not keeps:
                return packed
            ranges, tried = pack(network.sites, low.amin(0), high.amax(0)), sample[:FLOOR_SAMPLE]
            for floor in FLOORS:
                packed = packed.maximum(floor * ranges)
                answers = network.logits(self.images[tried], Clip(unpack(network.sites, packed))).argmax(1)
                if (answers == self.labels[tried]).float().mean() >= keeps:
                    break
            return packed

        return self.once(("start", network.reduced, config.init_quantile, keeps, self._split_key(config)), quantiles)

    def maxima(self, rounds: Rounds, number: int, clip: Clip) -> tuple[Tensor, Tensor]:
        """J_c margin maxima for each class of a round, and their classes."""
        return self.prepare_maxima(rounds, number)(clip)

    def prepare_maxima(self, rounds: Rounds, number: int) -> Callable[[Clip], tuple[Tensor, Tensor]]:
        """Do the part of `maxima` that does not depend on the bounds. Returns the rest, which uploads nothing."""
        config, network = rounds.config, rounds.network
        on_bounded = config.maxima_on == "bounded" or (config.maxima_on == "both" and number % 2 == 1)
        recipe: tuple[object, ...] = (config.seed, config.maxima_steps, config.maxima_lr, config.maxima_ascent)
        recipe += (config.maxima_patch, rounds.turns, rounds.table.block)
        clean = self.images[self.split(config)[0]]
        source = config.near_share and (config.near_share, config.near_lr, self._split_key(config))

        classes = rounds.classes(number).repeat(rounds.per_class)
        starts = [rounds.start(number, index, clean) for index in rounds.blocks(number) if on_bounded]

        ahead: dict[int, Tensor] = {}

        def ascended(index: int) -> Tensor:
            if index not in ahead:  # one block would leave most of a GPU idle, so the later ones ascend with it
                indices = [index] if network.device.type == "cpu" else rounds.blocks(number)[index:]
                start = Start(*map(torch.cat, zip(*(rounds.start(number, i, clean) for i in indices), strict=True)))
                found = ascend(network, start, config, step=rounds.ascent)
                ahead.update(zip(indices, found.chunk(len(indices)), strict=True))
            return ahead.pop(index)

        def block(index: int) -> Tensor:
            return self.once(("maxima", network.reduced, recipe, source, number, index), lambda: ascended(index))

        blocks = [] if on_bounded else [block(index) for index in rounds.blocks(number)]

        def finish(clip: Clip) -> tuple[Tensor, Tensor]:
            step = ascent_step(network, config, clip)
            found = blocks or [ascend(network, start, config, step=step) for start in starts]
            return torch.cat(found)[: len(classes)], classes

        return finish

    def carriers(self, config: BoundsConfig, size: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Endless batches of the images for the fit, each with some class's offset on it, and those classes."""
        network, fitting = self.fast(config.precision), self.split(config)[0]
        offsets = Offsets(network, self.images[fitting], self.labels[fitting], config)
        recipe = (offsets.rounds, config.maxima_steps, config.offset_size, self._split_key(config))
        return offsets.batches(self.once(("offsets", network.reduced, recipe), offsets.ascend), size)
