"""The description of a study's own run: what was studied, what won, and links into the MLflow UI."""

import json
import re
from collections.abc import Mapping, Sequence
from urllib.parse import quote, urlencode

from mmac_ray.study.defense_specs import title
from mmac_ray.study.plan import shareable_facts
from mmac_ray.study.schema import Study
from mmac_ray.tuning.outcome import Tuning

COMPARED = 20  # trials in a ready comparison, which keeps the description within a tag's length
LONGEST = 5000
VIEW = "workflowType=machine_learning"  # or the UI shows its pages for language models
SYMBOLS = {
    "maxima_per_class": "J_c",
    "pi": "π",
    "alpha": "α",
    "lambda_init": "λ at the start",
    "theta": "θ",
}


def describe(
    study: Study, progress: str, tunings: Sequence[Tuning], experiment_id: str, run_ids: Mapping[str, str]
) -> str:
    """Markdown, in which a user's names stay text. Parts that would pass a tag's length are left out."""
    facts = shareable_facts(study).items()
    parts = [_text(progress)] if progress else []
    searches = [each for each in tunings if len(each.trials) > 1]
    parts += [_search(study, each, experiment_id, run_ids) for each in searches]
    parts += [_options(each.spec.name, each.winner.params) for each in searches if each.winner]
    parts += [f"The objective is {_text(study.search.definition)}"] * bool(searches)
    parts.append("\n".join(f"- **{term}:** {_text(text.strip()[:300])}" for term, text in facts))
    parts.append(f"The winners and the victims are under [Models](#/experiments/{experiment_id}/models?{VIEW}).")
    parts.append("Figures are in percent, and AUC is from 0 to 1. The report is among this run's artifacts.")
    while len(text := "\n\n".join(parts)) > LONGEST:
        parts.remove(max(parts, key=len))
    return text


def _search(study: Study, tuning: Tuning, experiment_id: str, run_ids: Mapping[str, str]) -> str:
    search, name, winner = study.search, _text(title(tuning.spec.name)), tuning.winner
    if winner is None or tuning.key(winner) not in run_ids:
        return f"**{name}** has no winner."
    runs = f"#/experiments/{experiment_id}/runs"
    tags = {"kind": "trial", "search": tuning.spec.name}
    tags |= {"round": str(winner.round)} if study.attacker else {}
    tags |= {"generation": str(tuning.generation)} if tuning.generation else {}
    chosen = " and ".join(f"tags.{tag} = '{value}'" for tag, value in tags.items())
    ranked = urlencode({"searchFilter": chosen, "orderByKey": "metrics.`objective`", "orderByAsc": "false"})
    rivals = [t for t in tuning.trials if t.round == winner.round and t.objective is not None and not t.excess(search)]
    rivals = sorted(rivals, key=lambda trial: -(trial.objective or 0))[:COMPARED]
    ids = json.dumps([run_ids[key] for key in map(tuning.key, rivals) if key in run_ids], separators=(",", ":"))
    links = [f"[Rank {name}'s trials]({runs}?{ranked}&{VIEW})"]
    if len(rivals) > 1:
        compared = f"runs={quote(ids)}&experiments={quote(json.dumps([experiment_id]))}"
        links.append(f"[Compare {name}'s best {len(rivals)}](#/compare-runs?{compared}&{VIEW})")
    limit = f"{'over' if winner.excess(search) else 'within'} the limit on ACC"
    won = f"[trial {winner.number}]({runs}/{run_ids[tuning.key(winner)]}?{VIEW}) won"
    return f"**{name}:** {won}, with an objective of {winner.objective:.1f}, {limit}. {' · '.join(links)}"


def _options(defense: str, params: Mapping[str, object]) -> str:
    settings = (f"{name}{f' ({SYMBOLS[name]})' if name in SYMBOLS else ''} = {value}" for name, value in params.items())
    return _text(f"{title(defense)} was searched over these options alone, and won with {', '.join(settings)}.")


def _text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>&~|#!])", r"\\\1", " ".join(text.split()))
