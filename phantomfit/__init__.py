"""Calibrates a finite-element phantom to a scan. Only the names exported here are public."""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from optimizer.errors import OptionError
    from phantom.errors import InputError
    from phantomfit.client import ApiError, Client, evaluate_study
    from phantomfit.minimize import Front, Result, minimize

__all__ = [
    "ApiError",
    "Client",
    "Front",
    "InputError",
    "OptionError",
    "Result",
    "evaluate_study",
    "minimize",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "ApiError": "phantomfit.client",
    "Client": "phantomfit.client",
    "Front": "phantomfit.minimize",
    "InputError": "phantom.errors",
    "OptionError": "optimizer.errors",
    "Result": "phantomfit.minimize",
    "evaluate_study": "phantomfit.client",
    "minimize": "phantomfit.minimize",
}


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(_HOMES[name]), name)

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the module phantomfit.minimize would otherwise hide the function of that name.
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *__all__})


sys.modules[__name__].__class__ = _Package
