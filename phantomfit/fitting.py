"""The public functions that make a fit, or use one."""

from phantomfit.public import public
from phantomfit_operations.compare import CompareRequest, run_compare
from phantomfit_operations.fit import FitRequest, run_fit
from phantomfit_operations.fits.opening import open_fit as open_fit
from phantomfit_operations.pair import PairRequest, run_pair
from phantomfit_worker.local import LocalRunner

fit = public("fit", FitRequest, lambda request: run_fit(request, LocalRunner()))
compare = public("compare", CompareRequest, run_compare)
pair = public("pair", PairRequest, run_pair)
