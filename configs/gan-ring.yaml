# Eight Gaussians on a circle.
format: 3
data: ring
batch_size: 128
evaluations: 4e5
