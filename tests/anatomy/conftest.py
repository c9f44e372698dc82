from tests.anatomy.fixtures import case, case_file, clinical, clinical_file  # noqa: F401


def pytest_itemcollected(item):
    item.add_marker("quick")
