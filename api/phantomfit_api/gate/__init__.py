"""The middleware that every request passes: limits, authentication, logging and error responses."""
