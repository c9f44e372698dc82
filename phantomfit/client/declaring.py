"""Converts a user's variables into the form that the API takes."""

from collections.abc import Mapping
from typing import Any

from phantomfit.minimizing.variables import Categorical, Declared, Fixed, Integer, Real
from phantomfit_common.errors import InputError


def variable_specs(variables: Mapping[str, Declared]) -> list[dict[str, Any]]:
    """Convert declared variables into the `variables` field of `POST /v1/studies`."""
    return [{"name": name, **_fields(name, it)} for name, it in variables.items()]


def _fields(name: str, it: Declared) -> dict[str, Any]:
    if isinstance(it, Fixed):
        it = Categorical([it.value]) if isinstance(it.value, str) else (it.value, it.value)
    if isinstance(it, Categorical):
        if not all(isinstance(choice, str) for choice in it.choices):
            raise InputError(f"{name}: a study's choices must be texts, such as 'small' or '16'")
        return {"choices": it.choices}
    if isinstance(it, Real | Integer):
        return {"low": it.low, "high": it.high, "log": it.log, "integer": isinstance(it, Integer)}
    low, high = it
    return {"low": low, "high": high}
