"""What a training run needs: its config, layers, optimizers and folder."""
