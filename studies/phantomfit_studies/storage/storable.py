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
    """Make text safe to store, and cut it to `MAX_TEXT` characters.

    NUL, which PostgreSQL refuses, is removed. Lone surrogates, which UTF-8 cannot encode, are
    replaced.
    """
    return text[:MAX_TEXT].replace("\0", "").encode(errors="replace").decode()


def plain_json(value: Any, depth: int = MAX_DEPTH) -> Any:
    """Convert a value to plain JSON types. NaN, infinities and too deep a nesting become None."""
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
    """Compress the nodes (n, 3) and any further arrays into the bytes of an `.npz` file.

    This is lossless, so that masks drawn from the stored nodes have exactly the stored Dice.
    """
    buffer = io.BytesIO()
    stored = {"format": _NODES_FORMAT, "nodes": np.asarray(nodes, np.float64), **(arrays or {})}
    np.savez_compressed(buffer, allow_pickle=False, **stored)
    return buffer.getvalue()


def unpack(packed: bytes) -> Mapping[str, Array]:
    """Open the "nodes" and other arrays that `pack_nodes` stored. Each is read on demand."""
    arrays: Mapping[str, Array] = np.load(io.BytesIO(packed))
    check_format("the stored deformation", int(arrays.get("format", 1)), _NODES_FORMAT)
    return arrays
