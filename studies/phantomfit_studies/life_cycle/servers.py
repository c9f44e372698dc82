"""Keeps the register of servers, which shows their release and whether a coordinator is alive."""

from sqlalchemy import delete, select
from sqlalchemy.orm import Session

from phantomfit_studies.storage.database import CLOCK, Database, now
from phantomfit_studies.storage.tables import ServerRow
from phantomfit_studies.versions import release

SILENT_SECONDS = 15.0
FORGET_AFTER_SECONDS = 3600

_NEWEST = select(ServerRow.release).order_by(ServerRow.started_at.desc()).limit(1)
_STEPPING = ServerRow.stepped_at > CLOCK - SILENT_SECONDS


def note_step(database: Database, name: str) -> None:
    """Record that this server's coordinator is alive, and register the server if it is new."""
    with database.write() as session:
        time = now(session)
        if row := session.get(ServerRow, name):
            row.stepped_at = time
            if row.release != release():  # a container has the same name after an upgrade
                row.release, row.started_at = release(), time
        else:
            long_gone = ServerRow.stepped_at < time - FORGET_AFTER_SECONDS
            session.execute(delete(ServerRow).where(long_gone))
            session.add(ServerRow(name=name, release=release(), started_at=time, stepped_at=time))


def service_release(session: Session) -> str | None:
    """Return the release of the running server that started last, or None if none is running."""
    return session.scalar(_NEWEST.where(_STEPPING))


def mismatch(own: str | None, service: str | None) -> str | None:
    """Say why a worker of release `own` cannot serve `service`, or return None if it can."""
    if service in (None, own):
        return None
    return f"it runs phantomfit {own}, and the server {service}: install the same on both"


def another_steps(database: Database, name: str) -> bool:
    """Say whether the coordinator of any server other than `name` has stepped recently."""
    with database.read() as session:
        return session.scalar(_NEWEST.where(_STEPPING, ServerRow.name != name)) is not None
