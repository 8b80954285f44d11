"""A `RepairConfig` as a JSON file, which a study writes for each winner and `mmac repair --config` reads."""

import json
from pathlib import Path

from pydantic import ValidationError

from mmac.core.errors import MMACError
from mmac.core.files import decode_text
from mmac.core.schema import Config, explain
from mmac.guard.config import RepairConfig

FORMAT = 1


def dumps(config: Config) -> str:
    """Every option, so that a later release's defaults change nothing."""
    return json.dumps({"format": FORMAT, **config.model_dump(mode="json")}, indent=1) + "\n"


def read_config(path: Path) -> RepairConfig:
    """Read what `dumps` wrote, or a file without `format` whose missing options take today's defaults."""

    def unrepeated(pairs: list[tuple[str, object]]) -> dict[str, object]:
        if len(dict(pairs)) < len(pairs):
            raise MMACError(f"{path} gives an option twice. Remove one.")
        return dict(pairs)

    advice = 'Give a study\'s winners/NAME.json, or JSON such as {"steps": 150}.'
    if not path.is_file():
        raise MMACError(f"There is no file {path}. {advice}")
    try:
        options = json.loads(decode_text(path.read_bytes(), path), object_pairs_hook=unrepeated)
    except (json.JSONDecodeError, RecursionError) as error:
        raise MMACError(f"{path} is not JSON ({error}). {advice}") from None
    if not isinstance(options, dict):
        raise MMACError(f"{path} holds no options. {advice}")
    if (version := options.pop("format", None)) not in (None, FORMAT):
        raise MMACError(f"{path} has format {version}, and this mmac reads {FORMAT}. Upgrade mmac.")
    try:
        return RepairConfig.stored(options) if version else RepairConfig.model_validate(options)
    except ValidationError as error:
        raise MMACError(f"{path} is invalid.\n{explain(error)}") from None
