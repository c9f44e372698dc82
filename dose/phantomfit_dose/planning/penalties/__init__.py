"""IPSA and HIPO as section 3.2.3 describes them, and the tuning of their parameters.

They are written from that description. The planning systems' own differ in what it leaves open.
"""
