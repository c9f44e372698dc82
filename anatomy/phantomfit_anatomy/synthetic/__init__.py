"""Synthetic pelvises that are drawn from formulas, without any patient data or simulation."""

from phantomfit_anatomy.synthetic.clinical import write_clinical_case
from phantomfit_anatomy.synthetic.whole_organ import write_synthetic_case

__all__ = ["write_clinical_case", "write_synthetic_case"]
