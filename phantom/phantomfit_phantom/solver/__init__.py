"""The built-in engine: a static, nonlinear finite-element solver."""
