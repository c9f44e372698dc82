"""MAMaLGaM (Bosman 2010) without a surrogate, set as in table 4.1 of Hoogenboom 2022."""

from typing import Literal

from pydantic import Field

from phantomfit_optimizer.algorithm import BATCH_SIZE, INTEGERS, Algorithm, Space
from phantomfit_optimizer.mamalgam import Mamalgam, Settings, guideline_size
from phantomfit_optimizer.options import AlgorithmOptions
from phantomfit_optimizer.replay import Replay

HANDLES = (INTEGERS,)


class Options(AlgorithmOptions):
    covariance: Literal["univariate", "full"] = Field(
        "univariate", description="A full matrix learns how variables interact, from more points."
    )
    clusters: int = Field(4, ge=1, le=100, description="The number of Gaussians along the front.")
    population_size: int | None = Field(
        None, ge=6, le=100_000, description="If unset, the guideline for the covariance."
    )
    populations: int = Field(
        1, ge=1, le=10, description="Above 1, the multi-start scheme: each is twice the last."
    )
    archive_size: int = Field(100, ge=10, le=10_000, description="The most elites that are kept.")


def create(space: Space, *, budget: int, seed: int, options: Options) -> Algorithm:
    full = options.covariance == "full"
    guideline = guideline_size(space.variables, options.clusters, full_covariance=full)
    settings = Settings(
        population_size=options.population_size or guideline,
        clusters=options.clusters,
        full_covariance=full,
        archive_size=options.archive_size,
        populations=options.populations,
        multiple=BATCH_SIZE,
    )
    return Replay(space, seed, lambda rng: Mamalgam(space, settings, rng).search())
