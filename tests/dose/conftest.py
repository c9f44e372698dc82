from tests.phantomfit.commands.conftest import command  # noqa: F401


def pytest_itemcollected(item):
    item.add_marker("quick")
