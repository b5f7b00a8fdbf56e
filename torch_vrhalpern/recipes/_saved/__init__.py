"""What is done with a finished run: loading, sampling, scoring, export and comparison."""
