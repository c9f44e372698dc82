from tests.phantomfit.commands.conftest import command  # noqa: F401
