"""Defines the black-box problem of tuning (Maree 2021, 3.2.5), and its file for workers."""

import hashlib
import io
import re
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from phantomfit_anatomy.grid import Array
from phantomfit_common.errors import InputError, check_format
from phantomfit_dose.planning.implant import Implant
from phantomfit_dose.planning.indices import Goals
from phantomfit_dose.planning.penalties.model import (
    METHODS,
    Method,
    Penalties,
    build_penalties,
    organs_of,
    share_for,
)
from phantomfit_dose.planning.penalties.solvers import hipo, ipsa
from phantomfit_dose.planning.problem import Problem

OBJECTIVES = ("minus_lci", "minus_lsi")
WEIGHT = "organ_weight"

_FORMAT = 1
_MOST_LIMIT, _MOST_WEIGHT, _FIRST_WEIGHTS = 400.0, 10.0, (0.0, 2.0)
# If a protocol gives no starting range, it is these multiples of the organ's strictest aim, as for
# the rectum.
_FIRST_SHARES = (0.8, 1.35)
# Falling short of the corner in one index costs the other twice as much, so that it never pays.
_SHORT_COST = 2.0


class Parameter(NamedTuple):
    """A tuned parameter from 0 to `high`. A search starts between `first` and `last`."""

    name: str
    high: float
    first: float
    last: float
    unit: str = ""


@dataclass(frozen=True, eq=False)
class Tuning:
    """The problem of tuning IPSA's or HIPO's parameters for one implant.

    `parameters` holds each organ's dose limit, in percent of the reference dose, and then the
    organs' common weight. Class solutions are taken at the LCI values in `class_lci`. Nothing here
    identifies a patient.
    """

    method: Method
    parameters: tuple[Parameter, ...]
    class_lci: tuple[float, ...]
    penalties: Penalties
    problem: Problem

    @property
    def middle(self) -> dict[str, float]:
        """The midpoint of each parameter's starting range, by name."""
        return {it.name: (it.first + it.last) / 2 for it in self.parameters}

    def plan(self, values: Mapping[str, float]) -> Array:
        """Run the method with these parameters, and return the active dwells' seconds (n,)."""
        if missing := [it.name for it in self.parameters if it.name not in values]:
            raise InputError(f"{self.method} needs a value for {', '.join(missing)}")
        x = np.array([values[it.name] for it in self.parameters])
        solve = ipsa if self.method == "ipsa" else hipo
        return solve(self.penalties, x[:-1] / 100, float(x[-1]), self.problem.typical_s)

    def indices(self, values: Mapping[str, float]) -> Array:
        """Compute the LCI and LSI (2,) of the plan that these parameters give."""
        return np.asarray(self.problem.indices(self.plan(values)[None])[0])

    def objectives(self, values: Mapping[str, float]) -> Array:
        """Compute the two objectives to minimize, which are −LCI and −LSI above the corner.

        Below the corner both are penalized, and worsen only logarithmically. That does what
        constraint domination would, without a step that would mislead a surrogate.
        """
        corner, scales = self.problem.corner, self.problem.goals.scales
        above = (self.indices(values) - corner) / scales
        above += _SHORT_COST * np.minimum(above, 0)[::-1]
        return np.asarray(-corner - scales * np.where(above < 0, -np.log1p(np.abs(above)), above))

    def is_like(self, other: "Tuning") -> bool:
        """Tell whether two tunings are of one implant and protocol, apart from rounding errors."""
        own, others = _arrays(self), _arrays(other)
        return all(
            it.shape == others[name].shape
            and (
                np.allclose(it, others[name], rtol=1e-3, atol=1e-6)
                if it.dtype.kind == "f"
                else np.array_equal(it, others[name])
            )
            for name, it in own.items()
        )

    @property
    def engine(self) -> str:
        """An engine name unique to this tuning, so that no worker mistakes it for another."""
        digest = hashlib.sha256(b"".join(it.tobytes() for it in _arrays(self).values()))
        return f"{self.method}-{digest.hexdigest()[:12]}"

    def to_bytes(self) -> bytes:
        """Encode the tuning as a NumPy `.npz` file, which `read_tuning` reads."""
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, version=_FORMAT, **_arrays(self))
        return buffer.getvalue()


def build_tuning(implant: Implant, problem: Problem, method: Method) -> Tuning:
    """Set up the tuning of a method: a dose limit for each organ at risk, and one weight."""
    parameters, reference = [], implant.reference_gy
    for organ in organs_of(implant):
        if start := organ.rule.start:
            shares = [
                share_for(implant, organ, it.value) if it.in_gy else it.value / 100 for it in start
            ]
        else:
            strictest = share_for(implant, organ, min(a.level.gy(reference) for a in organ.aims))
            shares = [max(strictest, 0.1) * share for share in _FIRST_SHARES]
        first, last = (round(100 * share, 1) for share in shares)
        name = re.sub(r"[^a-z0-9]", "_", organ.rule.key)[:50]
        parameters.append(Parameter(f"{name}_limit", max(_MOST_LIMIT, last), first, last, "%"))
    if not parameters:
        raise InputError(f"{method} has nothing to tune, since no organ at risk was drawn")
    parameters.append(Parameter(WEIGHT, _MOST_WEIGHT, *_FIRST_WEIGHTS))
    penalties = build_penalties(implant, method)
    return Tuning(method, tuple(parameters), implant.protocol.class_lci, penalties, problem)


def read_tuning(path: Path | io.BytesIO) -> Tuning:
    """Read a tuning that `Tuning.to_bytes` wrote. Raises `InputError`."""
    try:
        with np.load(path, allow_pickle=False) as stored:
            check_format(str(path), int(stored["version"]), _FORMAT)
            plain = {key: stored[f"problem.{key}"] for key in _PLAIN}
            problem = Problem(
                goals=Goals(*(stored[f"goals.{key}"] for key in Goals._fields)),
                **{key: it if it.ndim else it.item() for key, it in plain.items()},
            )
            columns = (stored[f"parameters.{key}"].tolist() for key in Parameter._fields)
            return Tuning(
                METHODS[METHODS.index(stored["method"].item())],
                tuple(map(Parameter, *columns)),
                tuple(stored["class_lci"].tolist()),
                Penalties(*(stored[f"penalties.{key}"] for key in Penalties._fields)),
                problem,
            )
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: is missing or damaged; `phantomfit tune` writes it") from error


_PLAIN = [field.name for field in fields(Problem) if field.name != "goals"]


def _arrays(tuning: Tuning) -> dict[str, Any]:
    """Flatten a tuning into named arrays, for saving, hashing and comparing."""
    groups = {
        "parameters": zip(Parameter._fields, zip(*tuning.parameters, strict=True), strict=True),
        "penalties": tuning.penalties._asdict().items(),
        "goals": tuning.problem.goals._asdict().items(),
        "problem": ((key, getattr(tuning.problem, key)) for key in _PLAIN),
    }
    named = {f"{group}.{key}": it for group, pairs in groups.items() for key, it in pairs}
    named |= {"method": tuning.method, "class_lci": tuning.class_lci}
    return {name: np.asarray(it) for name, it in named.items()}
