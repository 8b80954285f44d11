"""All that a worker needs besides its job. It travels through Ray's object store, once a node."""

import hashlib
import tempfile
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from pydantic import ValidationError

from mmac.baselines import BASELINES
from mmac.data.dataset import Cut, Dataset, Split, load_dataset
from mmac.errors import MMACError
from mmac.schema import content_id, explain
from mmac.specs import VictimSpec
from mmac_ray.study import Study

# Raise one when a change to the code alters what the same specification yields.
VICTIM_REVISION = 1
RESULT_REVISION = 1

LOADED_VICTIMS = 4  # that a worker keeps in memory, and that the driver counts on it to have


@dataclass
class Materials:
    """The study, its data and splits, its baselines' full options, and the content of the user's files."""

    study: Study
    data: Dataset
    cut: Cut
    baselines: dict[str, dict[str, Any]]
    files: dict[str, bytes]

    @property
    def inputs(self) -> dict[str, str]:
        """Hashes of what the study reads from disk."""
        hashes = {f"content of {name}": hashlib.sha256(data).hexdigest()[:16] for name, data in self.files.items()}
        return {"content of the data set": self.data.digest, **hashes}

    def clean(self, per_class: int | None = None) -> Split:
        """A defender's clean set; MMAC's by default."""
        return self.data.test.take(self.cut.clean(per_class or self.study.splits.clean_per_class))

    def victim_id(self, spec: VictimSpec) -> str:
        """A hash of all that determines a victim."""
        described = spec.but(train=spec.training, attack=spec.attack.but(train={})).model_dump(mode="json")
        parts = [VICTIM_REVISION, self.data.digest, described, spec.parent and self.victim_id(spec.parent)]
        parts += [hashlib.sha256(self.files[str(path)]).hexdigest() for path in spec.files]
        if spec.attack.adaptive_beta is not None:
            parts += [RESULT_REVISION, self.study.repair, self.study.splits.clean_per_class]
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
        return spec.but(model=model, attack=spec.attack.but(**paths))


def gather(study: Study) -> Materials:
    """Load and check everything that can be checked before training."""
    files = {}
    for path in {path for spec in study.victims() for path in spec.files}:
        if not path.is_file():
            raise MMACError(f"The study names {path}, which does not exist. Paths start at the current folder.")
        files[str(path)] = path.read_bytes()
    baselines = baseline_options(study)
    data = load_dataset(study.dataset)
    for attack in study.attacks:
        if max(attack.target or 0, attack.source or 0) >= data.classes:
            raise MMACError(f"{attack.label} names a class that the data lacks. Use 0 to {data.classes - 1}.")
    largest = max([study.splits.clean_per_class, *(options["clean_per_class"] for options in baselines.values())])
    materials = Materials(study, data, Cut(data.test.labels, largest, study.splits.search_share), baselines, files)
    _try_foreign_victims(materials)
    return materials


def baseline_options(study: Study) -> dict[str, dict[str, Any]]:
    """Each baseline's options, with its defaults filled in."""
    options = {}
    for name in BASELINES:
        if name in study.defenses or name in study.baselines:
            try:
                options[name] = resolve_name(BASELINES[name])(**study.baselines.get(name, {})).model_dump()
            except ValidationError as error:
                raise MMACError(f"The study is invalid.\nbaselines.{name}: {explain(error)}") from None
    return {name: options[name] for name in study.defenses if name in options}


def _try_foreign_victims(materials: Materials) -> None:
    """Build once whatever comes from the user, so that a wrong name or file is met now and not in a worker."""
    specs = {
        content_id(spec.model, spec.files and spec.attack): spec
        for spec in materials.study.victims()
        if spec.files or ":" in spec.model.name or spec.model.mean or spec.model.std
    }
    for spec in specs.values():
        import torch

        from mmac.victims import Victim

        with tempfile.TemporaryDirectory() as scratch:
            Victim(materials.localised(spec, Path(scratch)), materials.data, torch.device("cpu")).network()
