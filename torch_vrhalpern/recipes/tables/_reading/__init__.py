"""Tables with one sample in each row."""
