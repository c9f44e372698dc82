"""Operations as a server's jobs: what a job may be given, and how a worker runs it."""
