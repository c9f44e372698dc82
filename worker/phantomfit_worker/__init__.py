"""Runs trials and jobs, in a local pool or on Celery and Slurm workers."""
