"""Makes test pairs for registration tools: two images that differ by a fitted deformation."""
