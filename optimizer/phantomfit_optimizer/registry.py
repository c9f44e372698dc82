"""Finds algorithms by name, checks their options and creates them."""

import importlib
import pkgutil
from collections.abc import Mapping
from types import ModuleType
from typing import Any

from pydantic import ValidationError

from phantomfit_common.errors import OptionError
from phantomfit_optimizer import algorithms
from phantomfit_optimizer.algorithm import Algorithm, Space, whole_number
from phantomfit_optimizer.options import AlgorithmOptions

DEFAULT_ALGORITHM = "idw-saea"


def algorithm_names() -> list[str]:
    """List the algorithms' names in alphabetical order, without importing any of them."""
    modules = (module.name for module in pkgutil.iter_modules(algorithms.__path__))
    return sorted(name.replace("_", "-") for name in modules if not name.startswith("_"))


def resolve_options(name: str, options: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Validate the options and fill in their defaults, ready for JSON. Raises `OptionError`."""
    return _validate(name, options).model_dump(mode="json")


def create_algorithm(
    name: str, space: Space, *, budget: int, seed: int, options: Mapping[str, Any] | None = None
) -> Algorithm:
    """Create the named algorithm for a space. Raises `OptionError`.

    The budget is only a hint for the algorithm's schedules. The caller enforces it.
    """
    _require_handled(name, space)
    algorithm: Algorithm = _module(name).create(
        space,
        budget=whole_number(budget, "budget", least=1),
        seed=whole_number(seed, "seed", least=0),
        options=_validate(name, options),
    )
    return algorithm


def _require_handled(name: str, space: Space) -> None:
    """Raise `OptionError` if the algorithm cannot handle the space's variables or constraints."""

    def handles(algorithm: str, need: str) -> bool:
        return need in getattr(_module(algorithm), "HANDLES", ())

    for need in sorted(space.needs):
        if not handles(name, need):
            able = ", ".join(it for it in algorithm_names() if handles(it, need))
            raise OptionError(f"{name} cannot handle {need}: choose from {able}")


def _module(name: str) -> ModuleType:
    names = algorithm_names()
    if name not in names:
        raise OptionError(f"unknown algorithm {name!r}: choose from {', '.join(names)}")
    return importlib.import_module(f"{algorithms.__name__}.{name.replace('-', '_')}")


def _validate(name: str, options: Mapping[str, Any] | None) -> AlgorithmOptions:
    """Parse the algorithm's options, turning the first validation error into an `OptionError`."""
    model: type[AlgorithmOptions] = _module(name).Options
    if options is not None and not isinstance(options, Mapping):
        raise OptionError(f"the options of {name} must be a mapping of names to values")
    try:
        return model.model_validate(dict(options or {}))
    except ValidationError as error:
        first = error.errors()[0]
        field = ".".join(map(str, first["loc"]))
        if first["type"] == "extra_forbidden":
            known = ", ".join(model.model_fields) or "none"
            raise OptionError(f"{name} has no option {field!r}; its options: {known}") from None
        subject = f"option {field}" if field else "options"
        reason = first["msg"].removeprefix("Value error, ")
        raise OptionError(f"{subject} of {name}: {reason}") from None
