"""Synthetic pelvises, drawn from formulas: no patient, and no simulation, stands behind them."""

from phantomfit_anatomy.synthetic.clinical import write_clinical_case
from phantomfit_anatomy.synthetic.whole_organ import write_synthetic_case

__all__ = ["write_clinical_case", "write_synthetic_case"]
