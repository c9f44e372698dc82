"""Tables, and the one life cycle of studies and trials. The database is the only truth.

Callers use `storage.cases`, `storage.queries` and the modules of `life_cycle`. Each function
there is one transaction, takes a `Database`, and returns frozen records.
"""
