"""Plans dwell times by trading coverage against sparing (Maree 2021, chapters 2, 3 and 7).

LCI  the least coverage index: the smallest margin by which a target's aim is met
LSI  the least sparing index: the same over the aims that limit a dose

Both are maximized, and a plan meets every aim where both are positive. Throughout this package a
plan is the seconds that the source spends at each active dwell position, in one pulse.
"""
