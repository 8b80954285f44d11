"""All that a worker needs besides its job. It travels through Ray's object store, once a node."""

import hashlib
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path

from mmac.attacks import ATTACKS
from mmac.attacks.spec import AttackSpec
from mmac.core.errors import MMACError
from mmac.core.schema import content_id
from mmac.core.source import Source
from mmac.data.dataset import Cut, Dataset, Split, load_dataset
from mmac.defenses import DEFENSES, family_known_as
from mmac.experiments.spec import VictimSpec
from mmac.guard.config import RepairConfig
from mmac.guard.record import FORMAT
from mmac_ray.study.defense_specs import DefenseSpec, defense_specs, largest_clean_set
from mmac_ray.study.schema import Study

# Raise one when a change to the code alters what the same specification yields.
VICTIM_REVISION = 1
RESULT_REVISION = 1
ATTACKER_REVISION = 3  # of the one who knows the budget rule

LOADED_VICTIMS = 4  # that a worker keeps in memory, and that the driver counts on it to have


@dataclass
class StudyContext:
    """The study, its data and splits, its defenses, and the user's own files and classes."""

    study: Study
    data: Dataset
    cut: Cut
    specs: list[DefenseSpec]
    files: dict[str, bytes]
    attacks: dict[str, type] = field(default_factory=dict)  # the researcher's own
    defenses: dict[str, type] = field(default_factory=dict)
    sources: dict[str, str] = field(
        default_factory=dict
    )  # their hashes, by "attack NAME", "defense NAME" and "model NAME"
    modules: list[str] = field(default_factory=list)  # the researcher's that they need
    pretrained: dict[str, bytes] = field(default_factory=dict)  # by the model's name

    def register(self) -> None:
        """Make the researcher's classes known in this process."""
        ATTACKS.own.update(self.attacks)
        DEFENSES.own.update(self.defenses)

    def for_workers(self) -> "StudyContext":
        """A copy without the user's searcher and objective, which only the driver runs and may not pickle."""
        search = type(self.study.search).stored(self.study.search.model_dump(mode="json"))
        return replace(self, study=self.study.model_copy(update={"search": search}))

    def source(self, what: str) -> list[str]:
        """What a researcher's class or a download adds to a cache key; nothing for what is built in."""
        return [self.sources[what]] if what in self.sources else []

    @property
    def inputs(self) -> dict[str, str]:
        """Hashes of what the study reads from disk."""
        hashes = {f"content of {name}": hashlib.sha256(data).hexdigest()[:16] for name, data in self.files.items()}
        sources = {f"source of the {what}": digest for what, digest in self.sources.items()}
        return {"content of the data set": self.data.digest, **hashes, **sources}

    @property
    def counts(self) -> dict[str, int]:
        """How many images each part has."""
        clean = self.cut.clean(self.study.splits.clean_per_class)
        parts = {"train": self.data.train.labels, "clean": clean, "search": self.cut.search, "report": self.cut.report}
        return {name: len(part) for name, part in parts.items()}

    def clean(self, per_class: int | None = None) -> Split:
        """A defender's clean set; of the study's size by default."""
        return self.data.test.take(self.cut.clean(per_class or self.study.splits.clean_per_class))

    def known_to(self, attack: AttackSpec) -> RepairConfig:
        """The defense that an adaptive attack trains against."""
        options = self.study.options_of(family_known_as(attack.adaptive_knows))
        options.pop("clean_per_class", None)
        return RepairConfig(**options | attack.adaptive_options)

    def victim_id(self, spec: VictimSpec) -> str:
        """A hash of all that determines a victim."""
        described = spec.but(train=spec.training, attack=spec.attack.but(train={}))
        parts = [VICTIM_REVISION, self.data.digest, described, spec.parent and self.victim_id(spec.parent)]
        parts += [hashlib.sha256(self.files[str(path)]).hexdigest() for path in spec.files]
        parts += self.source(f"attack {spec.attack.trigger}")
        parts += self.source(f"model {spec.model.name}") if spec.model.pretrained else []
        if spec.attack.adaptive_beta is not None:
            known = self.known_to(spec.attack)
            parts += [RESULT_REVISION, known, self.study.splits.clean_per_class]
            # The same options build another guard in each format. MMDF and the watch rule stay as they were released.
            if spec.attack.adaptive_knows == "guard" and not known.uses_watch_rule:
                parts += [FORMAT, ATTACKER_REVISION]
        return content_id(*parts)

    def localised(self, spec: VictimSpec, scratch: Path) -> VictimSpec:
        """Point a spec at files on this node, writing those that it lacks into `scratch`."""

        def here(path: Path) -> Path:
            content = self.files[str(path)]
            if path.is_file() and path.read_bytes() == content:
                return path
            copy = scratch / hashlib.sha256(content).hexdigest()[:16] / path.name
            copy.parent.mkdir(exist_ok=True)
            copy.write_bytes(content)
            return copy

        paths = {name: here(value) for name, value in spec.attack if isinstance(value, Path)}
        file, _, function = spec.model.name.rpartition(":")
        model = spec.model.but(name=f"{here(Path(file))}:{function}") if file.endswith(".py") else spec.model
        model = model.but(weights=here(model.weights)) if model.weights else model
        return spec.but(model=model, attack=spec.attack.but(**paths))


def gather(study: Study) -> StudyContext:
    """Load and check everything that can be checked before training."""
    files = {}
    for path in {path for spec in study.victims() for path in spec.files}:
        if not path.is_file():
            raise MMACError(f"The study names {path}, which does not exist. Paths start at the current folder.")
        files[str(path)] = path.read_bytes()
    specs = defense_specs(study)
    data = load_dataset(study.dataset)
    for attack in study.attacks:
        if (
            max(attack.target or 0, attack.source or 0, *attack.sources or (), *attack.cover_classes or ())
            >= data.classes
        ):
            raise MMACError(f"{attack.label} names a class that the data lacks. Use 0 to {data.classes - 1}.")
    largest = study.history.clean_reserve or largest_clean_set(study, specs)
    cut = Cut(data.test.labels, largest, study.splits.search_share, study.splits.report_per_class)
    context = StudyContext(study, data, cut, specs, files)
    _take_own_classes(context)
    _fetch_pretrained(context)
    _try_foreign_victims(context)
    return context


def _take_own_classes(context: StudyContext) -> None:
    study = context.study
    context.attacks = {a.trigger: ATTACKS.own[a.trigger] for a in study.attacks if a.trigger in ATTACKS.own}
    context.defenses = {name: DEFENSES.own[name] for name in study.defenses if name in DEFENSES.own}
    for what, classes in (("attack", context.attacks), ("defense", context.defenses)):
        for name, kind in classes.items():
            source = Source(kind)
            context.sources[f"{what} {name}"] = source.digest
            context.modules += [module.__name__ for module in source.modules]


def _fetch_pretrained(context: StudyContext) -> None:
    wanted = [spec for spec in context.study.model if spec.pretrained]
    for each in context.specs:
        for changes in ({}, *(cell.options for cell in each.cells)):
            wanted += each.defense(changes).pretrained_models
    for name, spec in {spec.name: spec for spec in wanted}.items():
        from mmac.models.pretrained import fetch

        context.pretrained[name] = fetch(spec)
        context.sources[f"model {name}"] = hashlib.sha256(context.pretrained[name]).hexdigest()[:16]


def _try_foreign_victims(context: StudyContext) -> None:
    """Build once whatever comes from the user, so that a wrong name or file is met now and not in a worker."""

    def foreign(spec: VictimSpec) -> bool:
        return (
            bool(spec.files)
            or spec.attack.trigger in context.attacks
            or bool(spec.attack.position or spec.attack.sources or spec.attack.also)
            or spec.attack.trigger == "dfba"
        )

    specs = {
        content_id(spec.model, foreign(spec) and spec.attack): spec
        for spec in context.study.victims()
        if foreign(spec) or ":" in spec.model.name or spec.model.mean or spec.model.std or spec.model.size
    }
    for spec in specs.values():
        import torch

        from mmac.experiments.victims import Victim

        with tempfile.TemporaryDirectory() as scratch:
            local, fetched = context.localised(spec, Path(scratch)), context.pretrained.get(spec.model.name)
            victim = Victim(local, context.data, torch.device("cpu"), fetched=fetched)
        victim.network()
        victim.attack.check()
