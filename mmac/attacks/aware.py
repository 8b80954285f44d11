"""An attacker who knows the whole guard, and trains to keep every signal quiet."""

from collections.abc import Iterable

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.func import functional_call

from mmac.attacks.adaptive import Adaptation, read_back
from mmac.attacks.reestimation import reestimate_batchnorm
from mmac.core.hardware import upload
from mmac.guard.config import RepairConfig
from mmac.guard.probes.targets import seek_triggers
from mmac.guard.probes.trigger_inversion import Search
from mmac.guard.repair import fit
from mmac.guard.signals.activations import observe
from mmac.guard.student.batches import distorted
from mmac.method.bounds import Clip
from mmac.method.maxima import margin
from mmac.method.suspect import Suspect

DECOYS = 0.1  # the weight of a logit by which another class is harder to reach


class GuardAware(Adaptation):
    """Each round builds the guard as the defender will, then fine-tunes the model and the trigger's pattern against it.

    The attack must work in the model and in its student, which is foreseen as the weights plus the change that the
    latest student made to them. Distorted images are answered as plain ones are, which leaves the next student little
    to unlearn. β weighs the signals' excess over their clean medians. It counts on clean images too, or else the
    model could drift away from the statistics that the signals were learned on. Every class is also made easy to
    reach by the guard's searches for a trigger, so that the target does not stand out. If the guard reads BatchNorm's
    running statistics, they are re-estimated on clean images before and after each round.

    With `adaptive_trigger_lr` the pattern does most of the work, and the weights need hardly move.
    """

    _capturable = False  # each step draws its distortions on the CPU

    def _trained(self) -> Iterable[nn.Parameter]:
        pattern = getattr(self.attack, "pattern", None)
        if not isinstance(pattern, Tensor):
            return self.network.parameters()
        self._range = (-1 if pattern.min() < 0 else 0), 1
        return [*self.network.parameters(), pattern.requires_grad_()]  # type: ignore[list-item]

    def epoch(self, epoch: int) -> float:
        self._hide_statistics()
        loss = super().epoch(epoch)
        self._hide_statistics()
        return loss

    def _hide_statistics(self) -> None:
        if not self.defense.uses_watch_rule:
            reestimate_batchnorm(self.model, self.images, self.attack.seed)
            read_back(self.model, self.network)

    def _study(self, suspect: Suspect, defense: RepairConfig) -> None:
        guard = fit(suspect, defense.but(method="guard"))
        assert guard.scorer is not None
        self.scorer, self.bounds, self.strengths = guard.scorer, list(guard.bounds.values()), guard.summary.distortions
        for stale, current in zip(self.network.norms.buffers(), suspect.network.norms.buffers(), strict=True):
            stale.copy_(current)
        self.searches = [*seek_triggers(suspect, defense)[0].values()]
        own = dict(self.network.graph.named_parameters())
        self.change = {name: w - own[name].detach() for name, w in self.scorer.student.weights.items()}

    def _loss(self, x: Tensor, y: Tensor, generator: torch.Generator) -> Tensor:
        network, scorer, clip, sources = self.network, self.scorer, Clip(self.bounds), self.attack.sources(y)
        batch = torch.cat([x, self.attack.stamp(x)[sources]])
        labels = torch.cat([y, self.attack.relabel(y[sources])])
        foreseen = {f"graph.{name}": network.graph.get_parameter(name) + change for name, change in self.change.items()}
        repaired = functional_call(network, foreseen, (scorer.repaired.view(batch), clip)) + scorer.repaired.bias
        bounded = network(batch, clip) if scorer.bounded else None
        seen = observe(network, batch)._replace(repaired=repaired, bounded=bounded)
        shaken = network(scorer.repaired.view(distorted(batch.detach(), self.strengths, generator)), clip)
        entropy = sum(F.cross_entropy(logits.float(), labels) for logits in (seen.logits, repaired, shaken))
        excess = scorer.score(seen).signals.float().clamp(min=0).square().sum(1).log1p().mean()
        return entropy + (self.attack.spec.adaptive_beta or 0) * excess + self._decoys(x, generator)

    def _decoys(self, x: Tensor, generator: torch.Generator) -> Tensor | float:
        """How far the trigger that each search found for a class falls short of the best one's margin."""

        def shortfall(found: Search, part: Tensor) -> Tensor:
            groups = upload(torch.randint(len(found.classes), (len(part),), generator=generator), x.device)
            reached = margin(self.network(found.triggers.stamp(part, groups)).float(), found.classes[groups])
            return F.relu(found.margins.max() - reached).mean()

        return DECOYS * sum(map(shortfall, self.searches, x.tensor_split(max(len(self.searches), 1))))

    def _update(self, rate: Tensor | float) -> None:
        super()._update(rate)
        if isinstance(pattern := getattr(self.attack, "pattern", None), Tensor):
            if pattern.grad is not None:  # a rate that the weights bear would hardly move it
                step = self.attack.spec.adaptive_trigger_lr * rate / self.config.lr
                pattern.detach().sub_(step * pattern.grad.sign())
            pattern.detach().clamp_(*self._range)
