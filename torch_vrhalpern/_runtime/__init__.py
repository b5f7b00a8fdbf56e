"""What optimizers, games and training share."""
