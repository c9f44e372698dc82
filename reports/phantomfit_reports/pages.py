"""Fills the templates. Every page stands alone: it makes no request to any host."""

import base64
import hashlib
import json
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from phantomfit_anatomy.readers.files import InputFile
from phantomfit_reports import STATIC
from phantomfit_reports.provenance import Provenance

NOTICE = "Research software, not a medical device. Do not use these figures to treat a patient."

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLES = ("styles/base.css", "documents/style.css", "documents/print.css")


class Table(NamedTuple):
    """A table of text for a page or a terminal. Each row's first cell is its heading."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def render(template: str, /, **values: Any) -> str:
    """Fill a template. Any text that is not `Markup` is escaped, since names come from files."""
    return _environment().get_template(template).render(**values)


def render_page(
    template: str,
    title: str,
    warnings: Sequence[str],
    provenance: Provenance,
    script: str | None = None,
    **values: Any,
) -> str:
    """Fill a template that extends `page.html`. `script` names the only file that it may run."""
    code = static_text([script]) if script else ""
    return render(
        template,
        title=title,
        warnings=warnings,
        provenance=provenance,
        policy=f"{_POLICY}; script-src {policy_digest(code)}" if code else _POLICY,
        style=static_text(_STYLES),
        script=code,
        **values,
    )


def static_text(names: Iterable[str]) -> Markup:
    """Join some of this package's static files, for embedding in a page."""
    return Markup("\n".join((STATIC / name).read_text(encoding="utf-8") for name in names))


def policy_digest(text: str) -> str:
    """Return the hash by which a content security policy allows this script or style."""
    return f"'sha256-{to_base64(hashlib.sha256(text.encode()).digest())}'"


def to_base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def judged(text: str, passes: bool | None) -> str:
    """Mark a text as passing or failing, by a sign as well as by colour."""
    if passes is None:
        return text
    kind, sign = ("pass", "✓") if passes else ("fail", "✗")
    return Markup('<span class="{}">{}\xa0{}</span>').format(kind, text, sign)


def number(value: float | None, form: str = ".2f") -> str:
    """Format a number, or return a dash for None."""
    return "–" if value is None else format(value, form)


def unnamed(file: InputFile, role: str) -> list[str]:
    """Return a file's warnings with its role in place of its name.

    A page may be passed on, and a path often names the patient.
    """
    return [f"{role}: {warning.removeprefix(f'{file.name}: ')}" for warning in file.warnings]


@cache
def _environment() -> Environment:
    """Create the Jinja environment, which escapes values and rejects undefined names."""
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = to_base64
    environment.filters["json"] = lambda value: json.dumps(value, ensure_ascii=False)
    environment.globals["NOTICE"] = NOTICE
    return environment


def chance_text(chance: float | None) -> str:
    """Format a probability as a percentage.

    It never shows 0% or 100%, because a few hundred draws cannot show that anything is certain.
    """
    if chance is None:
        return "–"
    return "> 99%" if chance > 0.99 else "< 1%" if chance < 0.01 else f"{chance:.0%}"
