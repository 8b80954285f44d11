"""What a study will do, in a few lines."""

from collections import Counter

from mmac.models.spec import ModelSpec
from mmac_ray.study.schema import Study


def plan(study: Study) -> str:
    """Describe a study without touching its data."""
    victims, train = study.victims(), study.train
    attacks = Counter(study.attack_label(spec) for spec in victims)
    models = ", ".join(map(_model, study.model))
    held_out = "" if study.held_out_seed is None else f"; seed {study.held_out_seed} is kept from the search"
    lines = {
        "Study": study.name,
        "Data": study.dataset.name + (f" at {study.dataset.path}" if study.dataset.path else ""),
        "Model": f"{models}; {train.epochs} epochs of {train.optimizer}",
        "Victims": f"{len(victims)}: {', '.join(list(attacks)[:20])}{', ...' * (len(attacks) > 20)}",
        "Seeds": ", ".join(map(str, study.seeds)) + held_out,
        "Defenses": ", ".join(study.defenses) or "none",
    }
    if study.search.held_out:
        lines["Held out"] = f"{', '.join(study.search.held_out)}, which no search sees"
    if study.searches:
        lines["Search"] = _search(study)
    if attacker := study.attacker:
        lines["Attacker"] = (
            f"{attacker.rounds} × {attacker.trials} trials of β in [{attacker.beta[0]:g}, {attacker.beta[1]:g}], "
            f"with ACC at least {attacker.min_acc:g}%; the defender searches again after each round"
        )
    return "\n".join(f"{name + ':':10}{text}" for name, text in lines.items())


def _model(model: ModelSpec) -> str:
    start = "pretrained" if model.pretrained else model.weights and f"from {model.weights.name}"
    details = [model.activation, start, model.size and f"{model.size} px"]
    return f"{model.name} ({', '.join(str(detail) for detail in details if detail)})"


def _search(study: Study) -> str:
    search = study.search
    if search.trials == 1 or not study.tuned:
        return "the default alone"
    if search.tune is None and not search.spaces:
        return f"{search.trials} trials over {', '.join(search.space)}"
    return f"{search.trials} trials each for {', '.join(study.tuned)}"
