"""Lists the values that some arguments may take. It imports quickly, for use in help texts."""

from phantomfit_phantom.exports.names import ALL_KINDS
from phantomfit_phantom.exports.names import IMAGE_FORMATS as IMAGE_FORMATS

EXPORTS = {**ALL_KINDS, "scene": "a scene for runSofa, of any trial; written only when named"}
PAIR_FORMATS = (*IMAGE_FORMATS, "dicom")
