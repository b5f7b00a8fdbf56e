"""Text as users save it: encodings, numbers, grids of cells, and settings."""
