"""MkDocs' hooks: the README as the front page, and the reference of the commands from their source."""

import re
from pathlib import Path
from typing import Any

import typer.main
from mkdocs.structure.files import File, Files
from typer.cli import get_docs_for_click

from mmac_ray.cli.commands import app

ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: Any) -> Files:
    """Add the two pages that have no file in docs/."""
    command = typer.main.get_command(app)
    readme = re.sub(r"\]\((?!docs/|https:)", "](../", (ROOT / "README.md").read_text())
    pages = {
        "index.md": readme.replace("](docs/", "]("),
        "commands.md": get_docs_for_click(obj=command, ctx=typer.Context(command), name="mmac", title="Commands"),
    }
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """The site lacks the checkout's other files, so a link to one becomes its text. It must exist all the same."""

    def unlinked(link: re.Match[str]) -> str:
        return link[1] if (ROOT / link[2]).exists() else link[0]

    return re.sub(r"\[([^\]]+)\]\(\.\./([^)#]+)\)", unlinked, markdown)
