"""Charts for the pages: inline SVG where a page responds to the reader, and otherwise PNG."""
