from tests.phantomfit.commands.conftest import command  # noqa: F401


def pytest_itemcollected(item):
    if not item.get_closest_marker("long"):
        item.add_marker("quick")
