"""Measuring how robust a classifier is, whoever trained it."""
