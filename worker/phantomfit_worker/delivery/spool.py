"""Keeps on this machine's disk the results that the database cannot take just now.

So a result outlives a worker that is stopped or killed during an outage. Whichever worker next
looks in the same folder delivers it.
"""

import json
import logging
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from phantomfit_common.errors import InputError, check_format
from phantomfit_common.folders import is_private, own_folders
from phantomfit_common.writing import replacing
from phantomfit_studies.errors import UnavailableError
from phantomfit_studies.life_cycle.leases import Report, rescue
from phantomfit_studies.outcome import Outcome
from phantomfit_studies.storage.database import Database
from phantomfit_studies.storage.records import Lease
from phantomfit_studies.storage.storable import plain_json

log = logging.getLogger(__name__)

FORMAT = 1
KEPT_SECONDS = 30 * 86400
"""How long to keep a result whose study is not found: it was deleted, or is in another database."""


class Spool:
    """A folder of results that are waiting for the database. By default, the user's own folder."""

    def __init__(self, folder: Path | None) -> None:
        self._given = folder

    def keep(self, lease: Lease, outcome: Outcome) -> Path | None:
        """Write a result to disk and return its path, or None if no folder can take it."""
        header = {
            "format": FORMAT,
            "trial_id": lease.trial.id,
            "token": lease.token,
            "worker": lease.trial.worker,
            "study_created_at": lease.study.created_at,
            "point": lease.trial.parameters,
            "outcome": plain_json({**vars(outcome), "nodes": None, "arrays": {}}, depth=32),
        }
        nodes = np.zeros(0) if outcome.nodes is None else outcome.nodes
        stored: dict[str, Any] = {"header": json.dumps(header), "nodes": nodes, **outcome.arrays}
        for folder in self._folders():
            path = folder / f"result-{lease.token}.npz"
            if is_private(folder, make=True):
                with suppress(InputError):
                    with replacing(path) as draft:
                        np.savez(draft, allow_pickle=False, **stored)
                    return path
        return None

    def deliver(self, database: Database) -> None:
        """Store the spooled results in the database.

        Those that it cannot take stay for next time.
        """
        for folder in filter(is_private, self._folders()):
            for path in folder.glob("result-*.npz"):
                try:
                    stored = _deliver(database, path)
                    if stored is not None or path.stat().st_mtime < time.time() - KEPT_SECONDS:
                        path.unlink()
                    if stored:
                        log.info("stored the result that was kept in %s", path)
                except FileNotFoundError:
                    continue  # another worker was first
                except UnavailableError:
                    return
                except Exception as error:  # a damaged file must not stop a worker
                    log.warning("%s cannot be delivered: %s", path, error)

    def _folders(self) -> list[Path]:
        return [self._given] if self._given else list(own_folders("results"))


def _deliver(database: Database, path: Path) -> bool | None:
    """Read one spooled result and store it. Return what `rescue` returns."""
    with np.load(path) as stored:
        arrays = dict(stored)
    header, nodes = json.loads(str(arrays.pop("header"))), arrays.pop("nodes")
    check_format("a kept result", header["format"], FORMAT)
    outcome = Outcome(
        **header["outcome"] | {"nodes": nodes if nodes.size else None, "arrays": arrays}
    )
    kept = Report(header["trial_id"], header["token"], outcome)
    return rescue(database, kept, header["worker"], header["study_created_at"], header["point"])
