"""Tables, and the one life cycle of studies and trials. The database is the only truth.

Callers use `cases`, `control`, `queries`, `leases`, `workers` and `coordinator`. Each function
there is one transaction, takes a `Database`, and returns frozen records.
"""
