"""What an extended study remembers of its earlier states, so that its old rows stay as they were."""

from pydantic import Field

from mmac.attacks.spec import AttackSpec
from mmac.core.schema import Config
from mmac.experiments.spec import VictimSpec
from mmac.models.spec import ModelSpec


class Victims(Config):
    """A study's models, attacks and seeds at one time. It has a victim for each combination."""

    model: list[ModelSpec]
    attacks: list[AttackSpec]
    seeds: list[int]

    def label(self, spec: VictimSpec, added: bool = False) -> str:
        """A name for a victim's attack, with whatever tells it from its neighbours.

        An `added` one also names the fields that it leaves at their defaults, since an older one has the bare name.
        """
        twins = [attack for attack in self.attacks if attack.label == spec.attack.label]
        details = [
            f"{field}={'default' if value is None else value}"
            for field, value in spec.attack
            if (added or value is not None) and len({str(getattr(twin, field)) for twin in twins}) > 1
        ]
        details += [
            str(value) if field in ("name", "activation", "mean", "std") else f"{field}={value}"
            for field, value in spec.model
            if len({getattr(m, field) for m in self.model}) > 1
        ]
        return " ".join([spec.attack.label, *details])


class History(Config):
    """Filled in by `resuming.resumed`, and stored with the study. A new study's is empty."""

    earlier: list[Victims] = Field([], description="before each extension, the oldest first")
    searched: Victims | None = Field(None, description="when the searches began, if victims were added since")
    generation: int = Field(0, ge=0, description="how often the searches were begun anew")
    clean_reserve: int | None = Field(None, ge=1, description="clean images a class, if a later defense wants more")
    unnamed_search: str | None = Field(None, description="the search that format 3 or earlier stored without a name")
