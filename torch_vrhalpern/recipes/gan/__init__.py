"""The GAN trainer. Its public names are in `torch_vrhalpern.recipes`."""
