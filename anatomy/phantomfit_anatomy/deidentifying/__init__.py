"""Copies an upload without what identifies its patients, so that it gives the same figures."""

from phantomfit_anatomy.deidentifying.upload import Deidentified, deidentify, name_remover

__all__ = ["Deidentified", "deidentify", "name_remover"]
