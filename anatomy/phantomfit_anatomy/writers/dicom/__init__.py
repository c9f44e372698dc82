"""Writers of DICOM objects. Nothing is copied from an input: every name, date and UID is new."""
