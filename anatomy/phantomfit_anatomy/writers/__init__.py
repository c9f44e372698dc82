"""Writers of images, tables and pictures."""
