# Eight Gaussians on a circle.
data: ring
batch_size: 128
evaluations: 4e5
