# The 28x28 DCGAN of the docs.
format: 1
data: fashion-mnist
model: dcgan
hidden: 64              # 16 and 32 channels
evaluations: 2e5
optimizer:
  lr: 4e-3
