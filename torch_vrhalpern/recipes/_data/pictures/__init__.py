"""Trees of pictures, and IDX files."""
