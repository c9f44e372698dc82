"""Direct planning: searches the dwell times themselves for the best pairs of LCI and LSI."""
