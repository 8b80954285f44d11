"""The actors that train victims."""

import math
import time
from collections.abc import Iterator

from mmac.core.aliases import moved_names
from mmac.core.checkpoints import checkpoint_interval, dumps
from mmac.graph import pt2
from mmac.graph.tracing import fingerprint
from mmac.guard.record import MODEL
from mmac_ray.execution.jobs import Train
from mmac_ray.execution.worker import CHECKPOINT, Worker
from mmac_ray.storage.store import WEIGHTS, Entry

__getattr__ = moved_names(__name__)

CHECKPOINT_SECONDS = 1.0  # the least between checkpoints


class Trainer(Worker):
    """Holds its GPU for as long as there are victims to train."""

    def train(self, job: Train, deadline: float = math.inf) -> Iterator[Entry]:
        """Yield each epoch, with a checkpoint if one is due, and last the victim or the reason that it failed.

        Every epoch that ends after `deadline`, a time of day in seconds, has a checkpoint.
        """
        spec, parent, resume = job.spec, job.parent, job.resume
        started = saved = time.time()
        epochs = list(resume.meta["epochs"]) if resume else []
        try:
            victim = self.victim(spec)
            source = self.victim(spec.parent, parent.blobs[WEIGHTS]) if parent and spec.parent else None
            checkpoint = resume.blobs[CHECKPOINT] if resume else None
            clean, defense, since = self.context.clean(), self.context.known_to(spec.attack), started
            size = sum(tensor.nbytes for tensor in victim.state_dict().values())
            interval = checkpoint_interval(size, CHECKPOINT_SECONDS)  # the moments come on top

            def due() -> bool:
                return time.time() >= min(saved + interval, deadline)

            for loss, state in victim.learn(source, clean, defense, checkpoint, len(epochs), due):
                epochs.append({"loss": loss, "seconds": time.time() - since, "pid": self.place["pid"]})
                since = time.time()
                saved = since if state else saved
                meta = self.stamp(started) | {"epochs": list(epochs), "partial": True}
                yield Entry(meta, {CHECKPOINT: state} if state else {})
            blobs = {WEIGHTS: dumps(victim.state_dict()), MODEL: pt2.dumps(victim.network().program)}
            meta = {
                **self.stamp(started),
                "seconds": sum(epoch["seconds"] for epoch in epochs),
                "epochs": epochs,
                "fingerprint": fingerprint(victim.model),
                "target": victim.attack.target,
                "source": victim.attack.source,
                "poison_rate": victim.attack.rate,
                "strength": victim.attack.strength,
            }
            yield Entry(meta, blobs)
        except Exception as error:
            yield self.failure(error, started)
