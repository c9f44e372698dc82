"""Calibrates a finite-element phantom to a scan. Only the names exported here are public."""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

from phantomfit_common.errors import InputError, OptionError

if TYPE_CHECKING:
    from phantomfit.client import ApiError, Client, evaluate_study
    from phantomfit.dosing import accumulate, cohort, course, dose, plan
    from phantomfit.fitting import compare, fit, open_fit, pair
    from phantomfit.minimizing.optimizer import Optimizer
    from phantomfit.minimizing.result import Front, Result
    from phantomfit.minimizing.run import minimize
    from phantomfit.minimizing.variables import Categorical, Fixed, Integer, Real
    from phantomfit_operations.fits.fitted import Fit
    from phantomfit_operations.progress import Cancelled, Progress

__all__ = [
    "ApiError",
    "Cancelled",
    "Categorical",
    "Client",
    "Fit",
    "Fixed",
    "Front",
    "InputError",
    "Integer",
    "Optimizer",
    "OptionError",
    "Progress",
    "Real",
    "Result",
    "accumulate",
    "cohort",
    "compare",
    "course",
    "dose",
    "evaluate_study",
    "fit",
    "minimize",
    "open_fit",
    "pair",
    "plan",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    **dict.fromkeys(("ApiError", "Client", "evaluate_study"), "phantomfit.client"),
    **dict.fromkeys(("Categorical", "Fixed", "Integer", "Real"), "phantomfit.minimizing.variables"),
    **dict.fromkeys(("Front", "Result"), "phantomfit.minimizing.result"),
    **dict.fromkeys(("fit", "open_fit", "compare", "pair"), "phantomfit.fitting"),
    **dict.fromkeys(("dose", "accumulate", "cohort", "course", "plan"), "phantomfit.dosing"),
    **dict.fromkeys(("Cancelled", "Progress"), "phantomfit_operations.progress"),
    "Fit": "phantomfit_operations.fits.fitted",
    "Optimizer": "phantomfit.minimizing.optimizer",
    "minimize": "phantomfit.minimizing.run",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


# `from phantomfit.minimize import minimize` is a supported import. A real module of that name would
# hide the function `phantomfit.minimize`, so this stand-in serves it.
sys.modules["phantomfit.minimize"] = _alias = ModuleType("phantomfit.minimize")
vars(_alias)["__getattr__"] = __getattr__
