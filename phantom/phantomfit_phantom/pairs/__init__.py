"""Two images that differ by exactly a fitted deformation, to test a registration tool on."""
