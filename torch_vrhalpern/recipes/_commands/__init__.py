"""Training, loading data, sampling, evaluating, exporting, auditing and comparing. Each chooses among the recipes."""
