"""The public functions that compute, add up and plan dose."""

from phantomfit.public import public
from phantomfit_operations.accumulate import AccumulateRequest, run_accumulate
from phantomfit_operations.cohort import CohortRequest, run_cohort
from phantomfit_operations.course import CourseRequest, run_course
from phantomfit_operations.dose import DoseRequest, run_dose
from phantomfit_operations.plan import PlanRequest, run_plan
from phantomfit_worker.local import LocalRunner

dose = public("dose", DoseRequest, run_dose)
accumulate = public("accumulate", AccumulateRequest, run_accumulate)
course = public("course", CourseRequest, lambda request: run_course(request, LocalRunner()))
cohort = public("cohort", CohortRequest, lambda request: run_cohort(request, LocalRunner()))
plan = public("plan", PlanRequest, lambda request: run_plan(request, LocalRunner()))
