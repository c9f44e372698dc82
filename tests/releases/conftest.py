from tests.fixtures import background, database, database_url, postgres, redis  # noqa: F401
