"""The work behind `phantomfit smooth` and `phantomfit alternatives`."""
