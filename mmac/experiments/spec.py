"""What determines a victim: its architecture, training, attack and seed."""

from pathlib import Path

from mmac.attacks import ATTACKS
from mmac.attacks.spec import FROM_CLEAN, AttackSpec
from mmac.core.schema import Config
from mmac.models.spec import ModelSpec
from mmac.training.config import TrainConfig


class VictimSpec(Config):
    """One model to train on a study's data set."""

    model: ModelSpec
    train: TrainConfig
    attack: AttackSpec
    seed: int

    @property
    def parent(self) -> "VictimSpec | None":
        """The victim that this one is built from: the plain attack, or a clean surrogate."""
        if self.attack.adaptive_beta is not None:
            plain = self.attack.model_dump(exclude={f for f in AttackSpec.model_fields if "adaptive" in f})
            return self.but(attack=AttackSpec(**plain))
        if self.attack.reestimate_batchnorm:
            return self.but(attack=self.attack.but(reestimate_batchnorm=False))
        if self.attack.match_steps:
            return self.but(attack=AttackSpec(**self.attack.model_dump(exclude={"match_steps", "match_weight"})))
        if self.attack.trigger in FROM_CLEAN and ATTACKS.is_built_in(self.attack.trigger):
            return self.but(attack=AttackSpec(trigger="none"))
        return None

    @property
    def training(self) -> TrainConfig:
        """The study's training with the attack's overrides."""
        return self.train.but(**self.attack.train)

    @property
    def files(self) -> list[Path]:
        """The user's files that this victim is made from."""
        named = [self.attack.weights, self.attack.pattern, self.attack.mask, self.model.weights]
        if ".py:" in self.model.name:
            named.append(Path(self.model.name.rpartition(":")[0]))
        return [path for path in named if path is not None]
