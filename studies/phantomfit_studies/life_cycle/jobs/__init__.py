"""The life cycle of jobs: operations, such as summing a course, that run on the workers.

A worker runs a job as it runs a trial. If the operation needs studies, such as a course's fits, the
run ends at that point and frees its slot. The coordinator then starts those studies, waits for
them, and queues another run, which finds a copy of each finished study in its folder.
"""
