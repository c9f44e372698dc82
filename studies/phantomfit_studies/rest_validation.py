"""The REST API's models for validating registrations, which the client also returns."""

from typing import Any

from pydantic import Field

from phantomfit_studies.rest_models import Model

Figures = dict[str, float | None]


class RegistrationResult(Model):
    """The errors of one registration against the ground truth, and whether it passed."""

    name: str
    convention: str = Field(description="The convention by which the registration's file was read.")
    passed: bool
    failures: dict[str, list[str]] = Field(
        description="By organ, the names of the figures that are outside their tolerances."
    )
    organs: dict[str, Figures] = Field(
        description="The registration's errors by organ, with the same keys as in `phantomfit "
        "compare --json`."
    )
    landmarks: dict[str, Figures]
    warnings: list[str]
    surroundings: dict[str, Figures] = Field(
        default={}, description="The errors in the tissue within 20 mm of the organs, and in bones."
    )


class Validation(Model):
    """The report on registrations that were compared with a fit as their ground truth."""

    passed: bool = Field(description="Whether every registration passed.")
    tolerances: dict[str, float]
    registrations: list[RegistrationResult]
    uncertainty: dict[str, Figures] = Field(
        description="By organ, how far the ground truth itself may be off, in mm. Empty if that "
        "is unknown."
    )
    truth_at_landmarks: dict[str, Figures]
    warnings: list[str]
    provenance: dict[str, Any] = Field(
        default={},
        description="How the report was made: the version, the settings, the seed and a hash of "
        "each input.",
    )
    html: str = Field(description="The report, as one page that needs no server.")
