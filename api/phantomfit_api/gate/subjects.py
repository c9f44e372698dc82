"""Works out which case, study or job a request is about, and the role that it needs there.

Both follow from the method and the path alone, so a new route under /v1/cases/ID, /v1/studies/ID or
/v1/jobs/ID is confined to its project, and audited, without a line of its own.
"""

import re
from typing import Literal

from pydantic import TypeAdapter, ValidationError

from phantomfit_studies.access.audit import Action
from phantomfit_studies.access.tokens import Subject
from phantomfit_studies.states import Role

READING = ("GET", "HEAD")

_PATH = re.compile(r"/v1/(cases|studies|jobs)/([^/]+)")
_KINDS: dict[str, Literal["case", "study", "job"]] = {
    "cases": "case",
    "studies": "study",
    "jobs": "job",
}
_EXPORT = re.compile(r"/exports/|/report$|/artifacts(/|$)")
# A validation is a POST only because it carries files. It stores nothing, and its response is
# derived from the ground truth, so it counts as an export.
_VALIDATION = re.compile(r"/v1/studies/[^/]+/trials/[^/]+(/refinement)?/validation$")
# The routes' own parser, which also takes "+1" and "1.0". An id that it refuses reaches no route.
_ID = TypeAdapter(int)


def subject_of(path: str) -> Subject | None:
    """Return the case, study or job whose id is in the path, or None if there is none."""
    if not (match := _PATH.match(path)):
        return None
    try:
        return Subject(_KINDS[match[1]], _ID.validate_python(match[2]))
    except ValidationError:
        return None


def action_of(method: str, path: str) -> Action:
    """Classify a request as a read, an export, a change or a deletion."""
    if method in READING:
        return "export" if _EXPORT.search(path) else "read"
    if method == "POST" and _VALIDATION.match(path):
        return "export"
    removes = _PATH.fullmatch(path) or path.rstrip().endswith("/meshes")
    return "delete" if method == "DELETE" and removes else "change"


def role_for(action: Action) -> Role:
    """Return the lowest role that may perform the action."""
    return {"change": Role.MEMBER, "delete": Role.OWNER}.get(action, Role.VIEWER)
