"""Pages, their templates, styles and charts, and the dashboard's static files."""

from pathlib import Path

STATIC = Path(__file__).parent / "static"
