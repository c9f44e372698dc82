"""A MkDocs hook that writes the commands and routes from the product, and adds the changelog."""

import html
import json
import tempfile
from contextlib import closing
from pathlib import Path

from typer.main import get_command

from phantomfit.cli import build_app
from phantomfit_api.app import create_app
from phantomfit_studies.settings import folder_url
from phantomfit_studies.storage.schema import open_database


def on_page_markdown(markdown, **_):
    for write in (commands, routes, changelog):
        if (mark := f"<!-- {write.__name__} -->") in markdown:
            markdown = markdown.replace(mark, "\n\n".join(write()))
    return markdown


def changelog():
    text = (Path(__file__).parents[1] / "CHANGELOG.md").read_text(encoding="utf-8")
    yield text.removeprefix("# Changelog").replace("](docs/", "](")


def table(titles, rows):
    lines = [titles, ["---"] * len(titles), *rows]
    return "\n".join("| " + " | ".join(" ".join(it.split()) for it in row) + " |" for row in lines)


def commands():
    yield from command(get_command(build_app()), ["phantomfit"], None)


def command(it, words, parent):
    context = it.context_class(it, parent, words[-1])
    if parent:
        yield f"{'#' * len(words)} {' '.join(words[1:])}"
    yield f"```text\n{' '.join([*words, *it.collect_usage_pieces(context)])}\n```"
    yield html.escape(it.help or "", quote=False)
    records = filter(None, (parameter.get_help_record(context) for parameter in it.params))
    if rows := [(f"`{name}`", html.escape(text).replace("\\[", "[")) for name, text in records]:
        yield table(["Argument", "Meaning"], rows)
    for name in it.list_commands(context) if hasattr(it, "commands") else ():
        yield from command(it.get_command(context, name), [*words, name], context)


def routes():
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(open_database(folder_url(Path(folder)))) as database,
    ):
        api = create_app(database).openapi()
    groups = {tag["name"]: [] for tag in api["tags"]}
    for path, methods in api["paths"].items():
        for method, route in methods.items():
            text = (
                f"**`{method.upper()} {path}`**<br>\n{route.get('description', route['summary'])}"
            )
            groups.setdefault(route["tags"][0], []).append(text)
    for title, texts in groups.items():
        yield f"## {title.capitalize()}"
        yield from texts
    yield "## The fields of a new study"
    rows = [
        (
            f"`{name}`",
            json.dumps(it.get("default")),
            it.get("description", ""),
        )
        for name, it in api["components"]["schemas"]["StudySpec"]["properties"].items()
    ]
    yield table(["Field", "Default", "Meaning"], rows)
