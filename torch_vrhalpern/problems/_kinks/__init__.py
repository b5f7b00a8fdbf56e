"""Kinks in a user's loss, such as the hinge's, restated as a game against one more player."""
