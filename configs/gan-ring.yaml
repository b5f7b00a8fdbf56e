# Eight Gaussians on a circle.
format: 1
data: ring
batch_size: 128
evaluations: 1e6
optimizer:
  lr: 1e-3
