"""Stores studies, trials and jobs, and runs their life cycle. The database holds all state.

Callers use `storage.cases`, `storage.queries` and the modules of `life_cycle`. Their functions take
a `Database`, open their own transactions, and return frozen records.
"""
