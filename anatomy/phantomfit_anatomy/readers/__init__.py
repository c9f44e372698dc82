"""Readers of users' files. Each returns geometry in LPS millimetres, or raises `InputError`."""
