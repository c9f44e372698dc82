"""Holds the result of `minimize`, and saves and loads it."""

import json
import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ValidationError

from phantomfit.minimizing.variables import choice_text
from phantomfit_common.errors import InputError, check_format
from phantomfit_common.writing import replacing
from phantomfit_optimizer.algorithm import Array
from phantomfit_optimizer.indicators import front_mask

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
Stop = Literal["budget", "callback", "converged", "exhausted", "interrupted", "time"]


@dataclass(frozen=True, eq=False)
class Front:
    """Holds the k evaluations that no other dominates, by rising first objective.

    Attributes:
        x: Their points (k, d).
        f: Their objectives (k, m).
        index: Their rows (k,) in the result.

    Example:
        `result.front.x[0]` is the point with the lowest first objective.
    """

    x: Array
    f: Array
    index: NDArray[np.intp]

    def __len__(self) -> int:
        return len(self.index)


@dataclass(frozen=True, eq=False)
class Result:
    """Holds all n evaluations of a run, in order.

    Attributes:
        x: The values (n, d) that the function was given, in the order of `names`.
        f: The objectives (n, m), which are NaN where a point is infeasible.
        errors: What the function raised, as text, by row.
        interrupted: Whether Ctrl-C ended the run.
        outputs: With c constraints, all that the function returned (n, m + c), also for a point
            that breaks one. It is None without constraints.
        names: The variables' names.
        stopped: Why the run ended: `budget`, `callback`, `converged`, `exhausted` (no point is left
            to try), `interrupted` or `time`.

    Example:
        ```python
        result = minimize(lambda x: x @ x, [(-5, 5)] * 2, objectives=1, budget=30)
        print(result.stopped, result.front.x, result.front.f)
        result.save("run.json")
        ```
    """

    x: Array
    f: Array
    errors: dict[int, str] = field(default_factory=dict)
    interrupted: bool = False
    _solution_rows: NDArray[np.intp] | None = field(default=None, repr=False)
    outputs: Array | None = field(default=None, kw_only=True)
    names: tuple[str, ...] = field(default=(), kw_only=True)
    stopped: Stop | None = field(default=None, kw_only=True)

    @property
    def feasible(self) -> NDArray[np.bool_]:
        """A mask (n,) that is False where the function gave no numbers or broke a constraint."""
        return np.asarray(np.isfinite(self.f).all(axis=1))

    @property
    def constraints(self) -> Array:
        """The constraints' values (n, c)."""
        return (self.f if self.outputs is None else self.outputs)[:, self.f.shape[1] :]

    @cached_property
    def front(self) -> Front:
        """The feasible evaluations that no other dominates."""
        index = np.flatnonzero(front_mask(self.f))
        index = index[np.argsort(self.f[index, 0], kind="stable")]
        return Front(self.x[index], self.f[index], index)

    @property
    def solutions(self) -> Front:
        """The answer of a set-based or niching method, in its own order; otherwise the front."""
        rows = self._solution_rows
        return self.front if rows is None else Front(self.x[rows], self.f[rows], rows)

    def table(self) -> list[dict[str, Any]]:
        """Return a row for each evaluation, as `pandas.DataFrame` and `csv.DictWriter` take them.

        The columns are the variables, the objectives f1, f2, …, the constraints c1, c2, …, then
        `feasible`, `on_front` and `error`. If a variable has one of those names, the other column
        gets a trailing underscore.
        """
        names = list(self.names or (f"x{k + 1}" for k in range(self.x.shape[1])))
        own = [f"f{k + 1}" for k in range(self.f.shape[1])]
        own += [f"c{k + 1}" for k in range(self.constraints.shape[1])]
        for name in (*own, "feasible", "on_front", "error"):
            while name in names:
                name += "_"
            names.append(name)
        outputs, front = self.f if self.outputs is None else self.outputs, set(self.front.index)
        rows = zip(self.x.tolist(), outputs.tolist(), self.feasible.tolist(), strict=True)
        return [
            dict(zip(names, [*x, *y, feasible, row in front, self.errors.get(row)], strict=True))
            for row, (x, y, feasible) in enumerate(rows)
        ]

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the front among all evaluations, and the progress of the search.

        Args:
            path: A file to save the picture in, such as a .png, .svg or .pdf. Without it, the
                figure is pyplot's, so that a notebook or `pyplot.show` shows it.

        Returns:
            The Matplotlib figure.
        """
        from phantomfit.minimizing.plotting import draw

        return draw(self.f, self.front.index, None if path is None else Path(path))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as JSON, with every number exact.

        Args:
            path: The file to write. If the process is killed meanwhile, an earlier file there stays
                whole.
        """
        outputs = self.f if self.outputs is None else self.outputs
        saved = _Saved(
            phantomfit_result=FORMAT,
            names=self.names,
            variables=self.x.shape[1],
            objectives=self.f.shape[1],
            constraints=self.constraints.shape[1],
            x=[list(map(_storable, row)) for row in self.x.tolist()],
            outputs=[row.tolist() if np.isfinite(row).all() else None for row in outputs],
            errors=self.errors,
            stopped="interrupted" if self.interrupted else self.stopped,
            solutions=None if self._solution_rows is None else self._solution_rows.tolist(),
        )
        with replacing(Path(path)) as draft:
            draft.write_text(json.dumps(saved.model_dump()), encoding="utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Result":
        """Read a saved result. Raises `InputError` if the file is missing or damaged.

        Args:
            path: A file that `save` wrote.

        Returns:
            The result, which `minimize` can take as `resume`.
        """
        saved = _read(Path(path))
        m, c = saved.objectives, saved.constraints
        outputs = np.array([row or [np.nan] * (m + c) for row in saved.outputs]).reshape(-1, m + c)
        numeric = all(type(value) in (int, float) for row in saved.x for value in row)
        return cls(
            np.array(saved.x, dtype=float if numeric else object).reshape(-1, saved.variables),
            np.where((outputs[:, m:] <= 0).all(axis=1, keepdims=True), outputs[:, :m], np.nan),
            saved.errors,
            saved.stopped == "interrupted",
            None if saved.solutions is None else np.array(saved.solutions, dtype=np.intp),
            outputs=outputs if c else None,
            names=saved.names,
            stopped=saved.stopped,
        )


class _Saved(BaseModel):
    """Defines the JSON format of a saved result."""

    phantomfit_result: int
    names: tuple[str, ...]
    variables: int
    objectives: int
    constraints: int
    x: list[list[bool | int | float | str | None]]
    outputs: list[list[float] | None]
    errors: dict[int, str]
    stopped: Stop | None
    solutions: list[int] | None

    @property
    def consistent(self) -> bool:
        """Whether the sizes of all the fields agree with each other."""
        width = self.objectives + self.constraints
        return (
            min(self.variables, self.objectives, self.constraints + 1) > 0
            and len(self.names) in (0, self.variables)
            and len(self.x) == len(self.outputs)
            and all(len(row) == self.variables for row in self.x)
            and all(row is None or len(row) == width for row in self.outputs)
            and all(0 <= row < len(self.x) for row in self.solutions or ())
        )


def _storable(value: object) -> Any:
    """Convert a value into one that JSON can hold. Any other object becomes its text."""
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, bool | int | float | str | None) else choice_text(value)


def _read(path: Path) -> _Saved:
    refusal = InputError(f"{path}: is damaged, or is not a result that phantomfit saved")
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except (ValueError, RecursionError):
        raise refusal from None
    if isinstance(content, dict) and isinstance(found := content.get("phantomfit_result"), int):
        check_format(str(path), found, FORMAT)
    try:
        saved = _Saved.model_validate(content)
    except ValidationError:
        raise refusal from None
    if not saved.consistent:
        raise refusal
    return saved
