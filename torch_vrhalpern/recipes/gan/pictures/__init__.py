"""A GAN on pictures, or on plain vectors: its networks, augmentation and scores."""
