"""The default preset's search while points are few, with one Gaussian process for each output."""
