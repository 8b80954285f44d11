"""What a study will do, in a few lines."""

from collections import Counter

from mmac.models.spec import ModelSpec
from mmac_ray.study.fields import clock, listed
from mmac_ray.study.schema import Study


def plan(study: Study) -> str:
    """Describe a study without touching its data."""
    victims, train = study.victims(), study.train
    attacks = Counter(study.attack_label(spec) for spec in victims)
    models = ", ".join(map(_model, study.model))
    chooses = study.held_out_seed is not None and (study.search.trials > 1 or not study.grid)
    held_out = f"; seed {study.held_out_seed} is kept from the search" if chooses else ""
    lines = {
        "Study": study.name,
        "Data": study.dataset.name + (f" at {study.dataset.path}" if study.dataset.path else ""),
        "Model": f"{models}; {train.epochs} epochs of {train.optimizer}",
        "Victims": f"{len(victims)}: {', '.join(list(attacks)[:20])}{', ...' * (len(attacks) > 20)}",
        "Seeds": ", ".join(map(str, study.seeds)) + held_out,
        "Defenses": ", ".join(study.defenses) or "none",
    }
    if study.history.searched and study.searches:
        lines["Extended"] = "no search sees the victims that were added after it began"
    if study.search.held_out:
        lines["Held out"] = f"{', '.join(study.search.held_out)}, which no search sees"
    if study.searches:
        lines["Search"] = _search(study)
    if study.grid:
        lines["Grid"] = "; ".join(
            " × ".join(f"{path} ({len(values)})" for path, values in grid.items()) for grid in study.grid
        )
    if attacker := study.attacker:
        lines["Attacker"] = (
            f"{attacker.rounds} × {attacker.trials} trials of β in [{attacker.beta[0]:g}, {attacker.beta[1]:g}], "
            f"with ACC at least {attacker.min_acc:g}%; the defender searches again after each round"
        )
    return "\n".join(f"{name + ':':10}{text}" for name, text in lines.items())


def shareable_facts(study: Study) -> dict[str, str]:
    """The plan's lines by their terms, without the name and the data's path, for pages that get sent around."""
    shareable = study.model_copy(update={"dataset": study.dataset.but(path=None)})
    return dict(line.split(":", 1) for line in plan(shareable).splitlines()[1:])


def _model(model: ModelSpec) -> str:
    start = "pretrained" if model.pretrained else model.weights and f"from {model.weights.name}"
    details = [model.activation, start, model.size and f"{model.size} px"]
    return f"{model.name} ({', '.join(str(detail) for detail in details if detail)})"


def _search(study: Study) -> str:
    search = study.search
    if search.trials == 1 or not study.tuned:
        return "the default alone"
    if search.tune is None and not search.spaces and study.methods:
        text = f"{search.trials} trials over {', '.join(search.space)}"
    else:
        text = f"{search.trials} trials each for {', '.join(study.tuned)}"
    shown = search.model_dump(mode="json", include={"goals", "aggregate", "searcher"}, exclude_defaults=True)
    details = [f"{key}: {', '.join(listed(value))}" for key, value in shown.items()]
    details += [f"for at most {clock(search.time_budget)}"] if search.time_budget else []
    return "; ".join([text, *details])
