"""Writers of DICOM objects."""
