# Eight Gaussians on a circle.
format: 4
data: ring
batch_size: 128
evaluations: 4e5
