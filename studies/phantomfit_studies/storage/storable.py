"""Turns outside values into ones that both databases can hold and JSON can carry."""

import io
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from phantomfit_common.errors import check_format
from phantomfit_optimizer.algorithm import Array

MAX_TEXT = 20_000
MAX_DEPTH = 16
_NODES_FORMAT = 1


def plain_text(text: str) -> str:
    """Without NUL, which PostgreSQL refuses, and lone surrogates, which UTF-8 cannot encode."""
    return text[:MAX_TEXT].replace("\0", "").encode(errors="replace").decode()


def plain_json(value: Any, depth: int = MAX_DEPTH) -> Any:
    """With NaN, infinities and whatever is nested too deeply replaced by None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, int):
        return value
    if depth == 0:
        return None
    if isinstance(value, Mapping):
        return {plain_text(str(key)): plain_json(item, depth - 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_json(item, depth - 1) for item in value]
    return plain_text(str(value))


def pack_nodes(nodes: Array, arrays: Mapping[str, Any] | None = None) -> bytes:
    """Lossless, so that masks drawn from stored nodes have exactly the stored Dice."""
    buffer = io.BytesIO()
    stored = {"format": _NODES_FORMAT, "nodes": np.asarray(nodes, np.float64), **(arrays or {})}
    np.savez_compressed(buffer, allow_pickle=False, **stored)
    return buffer.getvalue()


def unpack(packed: bytes) -> Mapping[str, Array]:
    """The "nodes", and the arrays beside them. Each is read when it is asked for."""
    arrays: Mapping[str, Array] = np.load(io.BytesIO(packed))
    check_format("the stored deformation", int(arrays.get("format", 1)), _NODES_FORMAT)
    return arrays
