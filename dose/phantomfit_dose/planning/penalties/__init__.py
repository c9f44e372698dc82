"""IPSA and HIPO as Maree 2021 describes them in section 3.2.3, and the tuning of their parameters.

They are written from that description, so they differ from the planning systems' own versions in
whatever it leaves open.
"""
