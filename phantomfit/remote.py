"""What the commands that talk to a server share. Light to import."""

import json
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from phantomfit.client import Client

# The token has no flag, since other users of a machine can read a command line.
Url = Annotated[
    str | None,
    typer.Option(
        "--url",
        metavar="URL",
        help="The server (default PHANTOMFIT_URL, or http://127.0.0.1:8000).",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
StudyId = Annotated[int, typer.Argument(metavar="STUDY", help="The study's id.")]
TrialNumber = Annotated[int, typer.Argument(metavar="TRIAL", help="The trial's number.")]
Refined = Annotated[bool, typer.Option("--refined", help="Take the trial's refinement instead.")]
NoRefine = Annotated[bool, typer.Option("--no-refine", help="Leave the fit unrefined.")]


def connect(url: str | None = None) -> "Client":
    from phantomfit.client import Client

    return Client(url)


def print_json(answer: Any) -> None:
    """A model as the API gives it; a list of them as `{"items": [...]}`."""
    plain = {"items": answer} if isinstance(answer, list) else answer
    print(json.dumps(plain, indent=2, default=lambda model: model.model_dump(mode="json")))
