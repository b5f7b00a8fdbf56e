"""How faithful synthetic rows are, and the report."""
