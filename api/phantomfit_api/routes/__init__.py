"""Each module here has a `router`, which is mounted under /v1 and needs a token."""
