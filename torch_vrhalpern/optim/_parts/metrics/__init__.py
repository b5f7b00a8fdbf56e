"""The metrics in which a step is taken."""
