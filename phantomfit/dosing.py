"""The public functions that compute, add up and plan dose."""

from phantomfit.public import public
from phantomfit_operations.accumulate import AccumulateRequest, run_accumulate
from phantomfit_operations.dose import DoseRequest, run_dose
from phantomfit_operations.plan import PlanRequest, run_plan

dose = public("dose", DoseRequest, run_dose)
accumulate = public("accumulate", AccumulateRequest, run_accumulate)
plan = public("plan", PlanRequest, run_plan)
