"""A typed client for the REST API, and the models that it returns."""

from phantomfit.client.connection import ApiError
from phantomfit.client.evaluating import evaluate_study
from phantomfit.client.routes import Client
from phantomfit_studies.rest_models import (
    AuditEntry,
    Caller,
    Case,
    Catalog,
    Front,
    Hypervolume,
    Lease,
    Metrics,
    Offer,
    Project,
    Receipt,
    Refinement,
    RefinementDetails,
    Study,
    Trial,
    TrialDetails,
    TrialPage,
    UploadedCase,
    Verdict,
    Worker,
)

__all__ = [
    "ApiError",
    "AuditEntry",
    "Caller",
    "Case",
    "Catalog",
    "Client",
    "Front",
    "Hypervolume",
    "Lease",
    "Metrics",
    "Offer",
    "Project",
    "Receipt",
    "Refinement",
    "RefinementDetails",
    "Study",
    "Trial",
    "TrialDetails",
    "TrialPage",
    "UploadedCase",
    "Verdict",
    "Worker",
    "evaluate_study",
]
