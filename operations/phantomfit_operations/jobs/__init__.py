"""Runs operations as a server's jobs: checks what a job is given, and runs it on a worker."""
