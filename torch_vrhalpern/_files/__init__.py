"""Everything that reads users' files."""
