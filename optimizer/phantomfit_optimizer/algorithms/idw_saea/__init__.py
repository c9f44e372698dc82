"""IDW-SAEA (Hoogenboom 2022), as published and as extended. See docs/reference/algorithms.md."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from phantomfit_common.errors import OptionError
from phantomfit_optimizer import design
from phantomfit_optimizer.algorithm import (
    CATEGORIES,
    CONSTRAINTS,
    INTEGERS,
    Algorithm,
    Array,
    History,
    Space,
)
from phantomfit_optimizer.algorithms.idw_saea import default
from phantomfit_optimizer.options import AlgorithmOptions

HANDLES = (INTEGERS, CATEGORIES, CONSTRAINTS)
Part = Literal[
    "crash-penalty",
    "distance-weights",  # Not a part, and so without effect. Stored studies may name it.
    "global-model",
    "outliers",
    "probes",
    "quartic",  # No longer a part. Naming it changes only the random numbers.
    "radial-term",
    "relevance",
    "steering",
    "transforms",
    "value-weights",
]


class Options(AlgorithmOptions):
    preset: Literal["default", "published"] = "default"
    initial_points: int | None = Field(None, ge=1, le=100_000)
    # These options apply only to the published preset.
    selection: Literal["S1", "S2", "S3"] = "S1"
    neighbours: int = Field(5, ge=1, le=10_000)
    surrogate_evaluations: int = Field(150_000, ge=1, le=2_000_000)
    # This applies only to the default preset. It names parts to leave out, for an ablation.
    without: Part | tuple[Part, ...] | None = None

    @model_validator(mode="after")
    def _belong_to_the_preset(self) -> Self:
        foreign = {
            "default": ("selection", "neighbours", "surrogate_evaluations"),
            "published": ("without",),
        }
        for name in foreign[self.preset]:
            if getattr(self, name) != Options.model_fields[name].default:
                other = "published" if self.preset == "default" else "default"
                raise ValueError(f"{name} applies only to preset={other}")
        return self


@dataclass(frozen=True)
class IdwSaea:
    """Starts with a Latin hypercube, and then proposes batches by the chosen preset's search."""

    space: Space
    seed: int
    options: Options
    budget: int

    def propose(self, history: History, count: int) -> Array:
        space, rng = self.space, design.batch_generator(self.seed, history)
        points = history.x[:0]
        if len(history) < (size := self._initial_points()):
            count = min(count, size - len(history))
            points = design.unseen(design.initial_design(space, size, self.seed), history.x)
        elif count and np.isfinite(history.returned).all(axis=1).any():
            with design.random_if_no_model_fits():
                points = self._search(history, count, rng)
        return design.fill_batch(points, count, space, history, rng)

    def _initial_points(self) -> int:
        variables, published = self.space.variables, self.options.preset == "published"
        usual = 11 * variables - 1 if published else default.initial_points(variables, self.budget)
        return self.options.initial_points or usual

    def _search(self, history: History, count: int, rng: np.random.Generator) -> Array:
        options = self.options
        if options.preset == "default":
            without = (options.without,) if isinstance(options.without, str) else options.without
            return default.propose(self.space, history, count, rng, without or (), self.budget)
        # Imported here so that the default preset does not load Numba.
        from phantomfit_optimizer.algorithms.idw_saea import published

        return published.propose(
            self.space,
            history,
            count,
            rng,
            selection=options.selection,
            neighbours=options.neighbours,
            surrogate_evaluations=options.surrogate_evaluations,
        )


def create(space: Space, *, budget: int, seed: int, options: Options) -> Algorithm:
    if options.preset == "published" and (needs := space.needs - {INTEGERS}):
        raise OptionError(f"preset=published cannot handle {min(needs)}: use the default preset")
    return IdwSaea(space, seed, options, budget)
