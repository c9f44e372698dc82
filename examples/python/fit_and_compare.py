"""Fits a case, warps its scan, compares a registration with the fit, and computes a plan's dose.

Run it in a folder that holds the tutorial's files, which examples/tutorial/make_files.py writes.
"""

# %% [markdown]
# # A fit from Python
#
# This runs in a folder that holds the tutorial's files, which `examples/tutorial/make_files.py`
# writes. They show a synthetic pelvis, and no patient.

# %%
import SimpleITK as sitk

import phantomfit

organs = {"bladder": "Bladder", "vagina_uterus": "HR-CTV", "rectum": "Rectum", "sigmoid": "Sigmoid"}
case = {
    "source": {"file": "before/RS.dcm", "images": "before", "transform": "REG.dcm", **organs},
    "target": {"file": "after/RS.dcm", "images": "after", **organs},
    "applicator": {"file": "after/RP.dcm"},
}

# %% [markdown]
# A case file's path would do in place of these tables. A small budget keeps the example short.

# %%
fit = phantomfit.fit(case, out="results", budget=10, seed=0)
fit  # noqa: B018

# %% [markdown]
# The fit carries the source's scan onto the target's anatomy, and the target's points back.

# %%
scan = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames("before"))
warped = fit.warp(scan)
source_points = fit.map_points([[0.0, 0.0, 0.0]])
source_points.round(1)

# %% [markdown]
# The fit is the truth for a registration of those two images. This one only aligns their centres
# of mass, so it fails.

# %%
registration = sitk.CenteredTransformInitializer(
    warped, scan, sitk.Euler3DTransform(), sitk.CenteredTransformInitializerFilter.MOMENTS
)
comparison = phantomfit.compare(fit, registration)
comparison  # noqa: B018

# %% [markdown]
# The plan's dose is computed by TG-43. `table()` gives rows that `pandas.DataFrame` takes.

# %%
dose = phantomfit.dose("after/RP.dcm", structures="after/RS.dcm")
dose  # noqa: B018
