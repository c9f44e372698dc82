"""The default preset while points are few: one Gaussian process for each output."""
