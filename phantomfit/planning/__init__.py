"""What `plan` and `tune` read, run and write."""
