"""`phantomfit inspect`: lists the structures in a file."""

import json
from pathlib import Path
from typing import Annotated

import typer

from phantomfit.cli.flags import AsJson
from phantomfit.cli.printing import print_warnings, say
from phantomfit_common.text import printable


def inspect(
    file: Annotated[Path, typer.Argument(help="A segmentation, structure set, plan or surface.")],
    as_json: AsJson = False,
) -> None:
    """List a file's structures, with their volumes, and its centrelines."""
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    from phantomfit_anatomy.readers.files import InputFile
    from phantomfit_anatomy.readers.formats import read_contents
    from phantomfit_anatomy.readers.structures import describe

    contents = read_contents(InputFile.at(file))
    rows = [describe(structure) for structure in contents.structures]
    print_warnings(contents.file.warnings)
    if as_json:
        structures = [row._asdict() for row in rows]
        say(json.dumps({"structures": structures, "warnings": contents.file.warnings}))
        return
    table = Table(
        Column("Number", justify="right"),
        Column("Name", overflow="fold"),
        "Kind",
        Column("Size", justify="right"),
        box=None,
    )
    for row in rows:
        number = "" if row.number is None else str(row.number)
        table.add_row(number, Text(printable(row.name)), row.kind, row.size_text)
    Console().print(table if rows else "The file holds no structure.")
