from tests.fixtures import background  # noqa: F401
