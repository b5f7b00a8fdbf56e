"""The machinery: the step as a transaction, the oracle, stored state and reports."""
