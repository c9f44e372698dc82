"""What `fit` and `demo` do: one study, in one folder, on a local pool."""
