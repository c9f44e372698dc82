"""Small files that other programs wrote, from images that the `record_*` scripts draw."""

from pathlib import Path

FOLDER = Path(__file__).parent
