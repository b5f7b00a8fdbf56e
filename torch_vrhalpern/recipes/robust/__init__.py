"""The trainer of robust classifiers. Its public names are in `torch_vrhalpern.recipes`."""
