"""Work that runs outside the server process, and its files."""
