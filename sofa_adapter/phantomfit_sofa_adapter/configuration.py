"""A worker's configuration of its engines.

A study gives only an engine's name. The worker alone decides which code that name runs.
"""

import difflib
import importlib.util
import os
import re
import shutil
import sys
import tomllib
from pathlib import Path
from typing import Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from phantomfit_anatomy.readers.files import InputFile
from phantomfit_common.errors import InputError
from phantomfit_phantom.model import OWN_ENGINES

ENGINES_VARIABLE = "PHANTOMFIT_ENGINES"
PYTHON_VARIABLE = "PHANTOMFIT_SOFA_PYTHON"


class Limits(BaseModel):
    """The time and memory that one run of a simulator may use."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    deadline_seconds: float = Field(default=3000, gt=0)
    memory_mb: float = Field(default=8000, gt=0)


class LabEngine(Limits):
    """A SOFA scene file, a command, or the file that `phantomfit tune` writes for an implant."""

    scene: str | None = None
    command: tuple[str, ...] | None = Field(default=None, min_length=1)
    tuning: str | None = None
    most_steps: int = Field(default=2000, gt=0)

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(it is not None for it in (self.scene, self.command, self.tuning)) != 1:
            raise ValueError("give either scene or command")
        return self


def sofa_python() -> str | None:
    """Return the path of the Python interpreter that should run SOFA, or None if there is none."""
    if named := os.environ.get(PYTHON_VARIABLE):
        found = shutil.which(Path(named).expanduser())
        return str(Path(found).absolute()) if found else named
    return sys.executable if importlib.util.find_spec("SofaRuntime") else None


def sofa_limits() -> Limits:
    """Read SOFA's limits from the PHANTOMFIT_SOFA_* environment variables. Raises `InputError`."""
    variables = {key: f"PHANTOMFIT_SOFA_{key.upper()}" for key in Limits.model_fields}
    try:
        return Limits.model_validate(
            {key: os.environ[name] for key, name in variables.items() if os.environ.get(name)}
        )
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{variables[str(first['loc'][0])]}: {first['msg']}") from error


def lab_engines() -> dict[str, LabEngine]:
    """Read the engines from the file that PHANTOMFIT_ENGINES names, making their paths absolute.

    Raises `InputError`.
    """
    if not (named := os.environ.get(ENGINES_VARIABLE)):
        return {}
    path = Path(named).expanduser().absolute()
    try:
        tables = tomllib.loads(InputFile.at(path).text())
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from error
    return {name: _lab_engine(path, name, table) for name, table in tables.items()}


def _lab_engine(path: Path, name: str, table: object) -> LabEngine:
    """Validate one engine's table, and resolve its paths against the file's folder."""
    where = f"{path}: [{name}]"
    if name in OWN_ENGINES or not re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,39}", name):
        raise InputError(f"{where}: use a new name of up to 40 small letters, digits, - and _")
    try:
        engine = LabEngine.model_validate(table)
    except ValidationError as error:
        first = error.errors()[-1]
        key = ".".join(map(str, first["loc"]))
        if first["type"] == "extra_forbidden":
            nearest = difflib.get_close_matches(key.lower(), LabEngine.model_fields, 1, 0)[0]
            raise InputError(f"{where}: unknown key {key!r}; did you mean {nearest}?") from error
        raise InputError(f"{where} {key}: {first['msg']}") from error
    if engine.scene is not None:
        return engine.model_copy(update={"scene": str(path.parent / engine.scene)})
    if engine.tuning is not None:
        return engine.model_copy(update={"tuning": str(path.parent / engine.tuning)})
    # The command runs in the trial's folder, so ./ has to be resolved here.
    words = [
        str(path.parent / word) if word.startswith(("./", "../")) else word
        for word in engine.command or ()
    ]
    return engine.model_copy(update={"command": tuple(words)})
