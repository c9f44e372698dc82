"""Sends requests with a token, retries them during an outage, and raises the server's errors."""

import json as json_module
import logging
import os
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Self, TypeVar

import httpx
from pydantic import BaseModel, ValidationError

from phantomfit_common.errors import InputError
from phantomfit_studies.rest_models import Problem

log = logging.getLogger("phantomfit.client")

M = TypeVar("M", bound=BaseModel)

DEFAULT_URL = "http://127.0.0.1:8000"
# Longer than the server's own limit for meshing a case or making an export.
TIMEOUT = httpx.Timeout(660, connect=10)
LONGEST_PAUSE_SECONDS = 5.0
_PASSING = (429, 502, 503, 504)


class ApiError(InputError):
    """The server refused a request or did not answer, or a job did not complete.

    Args:
        message: The cause, in one line.
        status: The HTTP status, which is kept as `status`. It is None if no server answered, or if
            the error is about a job's state or files.

    Example:
        ```python
        try:
            client.study(7)
        except ApiError as error:
            print(error.status, error)
        ```
    """

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class Connection:
    """Holds an HTTP connection to a server. `Client` describes its arguments.

    Once the server has answered, a request that meets an outage or the token's rate limit is
    repeated for `retry_seconds`. Threads may share one connection.
    """

    def __init__(
        self, url: str | None = None, token: str | None = None, *, retry_seconds: float = 600
    ) -> None:
        url = url or os.environ.get("PHANTOMFIT_URL") or DEFAULT_URL
        url, _, linked = url.strip().partition("#token=")
        token = (token or linked or os.environ.get("PHANTOMFIT_TOKEN", "")).strip()
        if not token:
            raise InputError("set PHANTOMFIT_TOKEN to a token from `phantomfit token create NAME`")
        if not (token.isascii() and token.isprintable()):
            raise InputError("the token holds characters that no token has: copy it again")
        base = _address(url)
        self.url = str(base).rstrip("/")
        self._retry_seconds = retry_seconds
        self._answered = False
        self._http = httpx.Client(
            base_url=base,
            headers={"Authorization": f"Bearer {token}"},
            timeout=TIMEOUT,
            # Clusters often set http_proxy, but a proxy cannot reach this machine's loopback.
            trust_env=base.host not in ("127.0.0.1", "::1", "localhost"),
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connection. Leaving a `with` block does this too."""
        self._http.close()

    def request(
        self,
        method: str,
        path: str,
        *,
        json: Any = None,
        params: Mapping[str, Any] | None = None,
        headers: Mapping[str, str] | None = None,
        **options: Any,
    ) -> httpx.Response:
        """Send a request to any route. Raises `ApiError`.

        Args:
            method: The HTTP method, such as `GET`.
            path: The route's whole path, such as `/v1/workers`.
            json: A body to send as JSON. It may hold NumPy's numbers and arrays.
            params: The query's parameters. Those that are None are left out.
            headers: Further HTTP headers.
            **options: Further arguments of `httpx.Client.request`.

        Returns:
            The server's response.

        Example:
            `client.request("GET", "/v1/workers").json()`
        """
        options["params"] = {key: it for key, it in (params or {}).items() if it is not None}
        options["headers"] = dict(headers or {})
        if json is not None:
            # The encoder of httpx would refuse NumPy's numbers, and a NaN from a simulator.
            options["content"] = json_module.dumps(json, default=_plain)
            options["headers"]["Content-Type"] = "application/json"
        pause, give_up_at, perhaps_done = 0.1, None, False
        while True:
            try:
                response = self._http.request(method, path, **options)
            except httpx.RequestError as cause:
                error = ApiError(
                    f"no answer from {self.url} ({str(cause) or type(cause).__name__}): "
                    "start `phantomfit serve`, or set PHANTOMFIT_URL"
                )
            else:
                self._answered |= "x-request-id" in response.headers
                repeated = perhaps_done and method == "DELETE"
                if response.status_code in (200, 201, 202, 204, 304, *([404] if repeated else [])):
                    return response
                error = self._refusal(response)
            if not self._answered or error.status not in (None, *_PASSING):
                raise error
            perhaps_done |= error.status != 429
            if give_up_at is None:
                give_up_at = time.monotonic() + self._retry_seconds
                if perhaps_done:
                    log.warning("%s is unavailable; trying for %g s", self.url, self._retry_seconds)
            if time.monotonic() + pause > give_up_at:
                raise error
            time.sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE_SECONDS)

    def _call(self, model: type[M], method: str, path: str, **options: Any) -> M:
        """Send a request to a route under /v1, and parse the answer as `model`."""
        response = self.request(method, f"/v1{path}", **options)
        try:
            return model.model_validate_json(response.content)
        except ValidationError:
            message = f"{self.url} does not answer as phantomfit does: check PHANTOMFIT_URL"
            raise ApiError(message, response.status_code) from None

    def _refusal(self, response: httpx.Response) -> ApiError:
        """Make the error for a refused request, with the server's own explanation if it has one."""
        status = response.status_code
        with suppress(ValidationError):
            return ApiError(Problem.model_validate_json(response.content).detail, status)
        moved = f", pointing to {response.headers['location']}" if response.is_redirect else ""
        return ApiError(f"{self.url} answered {status} {response.reason_phrase}{moved}", status)


def _address(url: str) -> httpx.URL:
    """Parse the server's address, without a trailing /v1. Raises `InputError`."""
    with suppress(httpx.InvalidURL):
        address = httpx.URL(url.rstrip("/").removesuffix("/v1"))
        if address.scheme in ("http", "https") and address.host:
            return address
    raise InputError(f"the server's address must look like {DEFAULT_URL}")


def _plain(value: Any) -> Any:
    """Convert a mapping or a NumPy value into one that JSON can encode."""
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"a {type(value).__name__} cannot be sent as JSON")
