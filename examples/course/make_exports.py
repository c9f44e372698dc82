"""Writes the exports of three made-up patients into the folder `exports`.

Each is the course of `phantomfit course --demo`, with less or more motion between its scans.
"""

from pathlib import Path

from phantomfit_operations.courses.synthetic import write_demo

for name, motion in (("anna", 0.5), ("berta", 1.0), ("carla", 1.5)):
    print("Wrote", write_demo(Path("exports", name), motion))
