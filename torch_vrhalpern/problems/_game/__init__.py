"""The methods for a GameModule."""
