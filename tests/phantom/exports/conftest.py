from tests.anatomy.fixtures import case_file, clinical_file, gappy_file  # noqa: F401
