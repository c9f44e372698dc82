from tests.anatomy.fixtures import case, case_file, clinical, clinical_file  # noqa: F401
