"""Everything that reads users' files, and `load_data`."""
