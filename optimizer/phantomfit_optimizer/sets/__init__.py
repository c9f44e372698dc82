"""The core of the set-based and niching methods (Maree 2021, chapters 4 to 7; Ha 2022).

A step of a search is a generator as `replay` describes: it yields points (k, d), and
receives their objectives (k, m), which are +inf where infeasible.
"""
