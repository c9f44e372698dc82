from tests.fixtures import background, postgres, redis  # noqa: F401
