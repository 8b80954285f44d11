"""IBD-PSC (Hou et al., 2024): a trigger survives when the last BatchNorm layers are amplified."""

from collections.abc import Callable
from typing import ClassVar, Self

import torch
from pydantic import Field
from torch import Tensor

from mmac.defenses.base import InputDetector, Scores, Space
from mmac.defenses.case import Case
from mmac.defenses.channels import norms


class IBDPSC(InputDetector):
    """Amplifies just enough layers to ruin clean accuracy, and scores the confidence that an input keeps.

    If even all of them do not ruin it, which the authors' code leaves open, the most amplified models are used.
    """

    title: ClassVar[str] = "IBD-PSC"
    space: ClassVar[Space] = {"factor": {"uniform": [1.2, 3.0]}, "error": {"uniform": [0.3, 0.8]}}

    factor: float = Field(1.5, gt=1)
    error: float = Field(0.6, gt=0, lt=1)
    models: int = Field(5, ge=1)

    @classmethod
    def published(cls, **changes: object) -> Self:
        """BackdoorBox's recipe, with backdoor-toolbox's clean set."""
        return cls(clean_per_class=200).but(**changes)

    def scorer(self, case: Case) -> Callable[[Tensor], Scores]:
        fork = case.network.fork()
        layers, original = norms(fork), {name: p.detach().clone() for name, p in fork.named_parameters()}

        def amplified(count: int, x: Tensor) -> Tensor:
            changed = {name: self.factor * original[name] for norm in layers[-count:] for name in norm}
            fork.load_state_dict(original | changed, strict=False)
            return fork.logits(x)

        counts = range(1, len(layers) + 1)
        ruinous = (k for k in counts if case.accuracy(amplified(k, case.images)) < 100 * (1 - self.error))
        least = next(ruinous, max(len(layers) - self.models, 0))
        chosen = counts[least : least + self.models] or counts[-1:]

        def scores(x: Tensor) -> Scores:
            answer = case.logits(x).argmax(1, keepdim=True)
            # The log-odds of the mean probability, which keeps the order where the probability rounds to 1.
            logs = torch.stack([amplified(count, x).log_softmax(1) for count in chosen]).logsumexp(0)
            return Scores(logs.gather(1, answer)[:, 0] - logs.scatter(1, answer, -torch.inf).logsumexp(1))

        return scores
