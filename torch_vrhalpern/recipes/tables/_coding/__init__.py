"""From rows to what the networks learn, and back."""
