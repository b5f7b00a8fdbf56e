"""A GAN for photographs, whose critic reads the features of a frozen pretrained network."""
