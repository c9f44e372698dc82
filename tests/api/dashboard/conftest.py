from contextlib import closing

import pytest
from playwright.sync_api import expect

from phantomfit_anatomy.case.file import read_case
from phantomfit_anatomy.synthetic import write_synthetic_case
from tests.api.dashboard.browsing import Tab, chromium, find_chromium
from tests.api.dashboard.site import Site
from tests.fixtures import (
    background,  # noqa: F401
    require,
)
from tests.services import PATIENCE_SECONDS

PATIENCE_MS = 1000 * PATIENCE_SECONDS


@pytest.fixture(scope="module")
def browser():
    """By module, because Playwright holds this thread's event loop for as long as it runs."""
    require(find_chromium(), "chromium-headless-shell")
    expect.set_options(timeout=PATIENCE_MS)
    with chromium() as browser:
        yield browser


def watched_tab(browser):
    """Any test fails on an error in the console, or on a request to another host."""
    tab = Tab(browser, PATIENCE_MS)
    yield tab
    tab.page.context.close()
    assert tab.errors == []
    assert tab.foreign_requests == []


tab = pytest.fixture(watched_tab, name="tab")
other_tab = pytest.fixture(watched_tab, name="other_tab")


@pytest.fixture(scope="session")
def case_folder(tmp_path_factory):
    return write_synthetic_case(tmp_path_factory.mktemp("case"), tets=800).parent


@pytest.fixture(scope="session")
def site(tmp_path_factory, case_folder):
    """A running server without workers, which holds a case and a finished study of it."""
    with closing(Site(tmp_path_factory.mktemp("site"), read_case(case_folder / "case.toml"))) as it:
        yield it
