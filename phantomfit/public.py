"""Turns an operation into a public function, which takes its request's arguments."""

import functools
import inspect
import logging
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, get_type_hints

import numpy as np
from pydantic import ConfigDict, TypeAdapter, ValidationError

from phantomfit_common.arguments import argument
from phantomfit_common.errors import InputError

Arguments = ParamSpec("Arguments")
Request = TypeVar("Request")
Result = TypeVar("Result")

# Python prints a warning of a logger that has no handler, and a library must print nothing unasked.
for _part in ("common", "optimizer", "phantom", "studies", "worker"):
    logging.getLogger(f"phantomfit_{_part}").addHandler(logging.NullHandler())


def public(
    name: str, request: Callable[Arguments, Request], run: Callable[[Request], Result]
) -> Callable[Arguments, Result]:
    """Make a public function that checks its arguments, builds a request and runs it.

    The function has the request's signature and docstring.
    """
    signature = inspect.signature(request)

    def function(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        given = signature.bind(*arguments, **keywords).arguments
        hints = get_type_hints(request)
        return run(request(**{key: _checked(key, hints[key], it) for key, it in given.items()}))  # type: ignore[call-arg]

    function.__name__ = function.__qualname__ = name
    function.__module__, function.__doc__ = "phantomfit", inspect.getdoc(request)
    vars(function)["__signature__"] = signature.replace(return_annotation=signature.empty)
    return function


def _checked(name: str, hint: Any, value: Any) -> Any:
    """Raise `InputError` for a value of the wrong type. NumPy's numbers become Python's."""
    value = value.item() if isinstance(value, np.generic) else value
    try:
        _adapter(hint).validate_python(value, strict=True)
    except ValidationError:
        raise InputError(f"{argument(name)} cannot be {_described(value)}") from None
    return value


@functools.cache
def _adapter(hint: Any) -> TypeAdapter[Any]:
    return TypeAdapter(hint, config=ConfigDict(arbitrary_types_allowed=True))


def _described(value: Any) -> str:
    return repr(value) if isinstance(value, str | int | float) else f"a {type(value).__name__}"
