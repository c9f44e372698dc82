"""One HTML page that stands alone: it makes no request to any host."""

import base64
import hashlib
import html
import io
from collections.abc import Iterable, Sequence
from importlib.resources import files

from matplotlib.figure import Figure

from phantomfit_anatomy.readers.files import InputFile

NOTICE = "Research software, not a medical device. Do not use these figures to treat a patient."
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Html(str):
    """Text that is markup already. Any other text is escaped, since names come from files."""


def tag(name: str, /, *children: str, **attributes: str) -> Html:
    """An attribute's name may end in an underscore, as `class_` must."""
    pairs = "".join(f' {key.rstrip("_")}="{html.escape(it)}"' for key, it in attributes.items())
    inner = "".join(it if isinstance(it, Html) else html.escape(it) for it in children)
    return Html(
        f"<{name}{pairs}>" + ("" if name in ("img", "input", "meta") else f"{inner}</{name}>")
    )


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    """Each row's first cell is its heading."""
    head = tag("tr", *(tag("th", cell, scope="col") for cell in header))
    body = (
        tag("tr", tag("th", first, scope="row"), *(tag("td", cell) for cell in rest))
        for first, *rest in rows
    )
    return tag("div", tag("table", tag("thead", head), tag("tbody", *body)), class_="table")


def judged(text: str, passes: bool | None) -> str:
    """Marked by a sign as well as by colour."""
    if passes is None:
        return text
    return tag("span", f"{text}\xa0{'✓' if passes else '✗'}", class_="pass" if passes else "fail")


def number(value: float | None, form: str = ".2f") -> str:
    return "–" if value is None else format(value, form)


def unnamed(file: InputFile, role: str) -> list[str]:
    """Its warnings for a page, which may be passed on: a path often names the patient."""
    return [f"{role}: {warning.removeprefix(f'{file.name}: ')}" for warning in file.warnings]


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def picture(image: bytes, caption: str) -> Html:
    source = f"data:image/png;base64,{base64.b64encode(image).decode()}"
    return tag("figure", tag("img", src=source, alt=caption), tag("figcaption", caption))


def document(
    title: str, warnings: Sequence[str], *body: str, style: str = "", script: str = ""
) -> str:
    """The page runs no script but `script`."""
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"{POLICY}; script-src 'sha256-{digest}'" if script else POLICY
    style = files(__package__).joinpath("page.css").read_text(encoding="utf-8") + style
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", **{"http-equiv": "Content-Security-Policy"}, content=policy),
        tag("title", title),
        tag("style", Html(style)),
    )
    top = [tag("h1", title), tag("p", NOTICE, class_="notice")]
    if warnings:
        top.append(tag("ul", *(tag("li", warning) for warning in warnings), class_="warnings"))
    parts = [tag("main", *top, *body), *([tag("script", Html(script))] if script else [])]
    return "<!doctype html>" + tag("html", head, tag("body", *parts), lang="en")
