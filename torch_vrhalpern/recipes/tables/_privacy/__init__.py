"""Protecting the people in a table, and measuring the risk that is left."""
