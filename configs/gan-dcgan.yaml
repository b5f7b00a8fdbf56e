# The 28x28 DCGAN of the docs.
format: 3
data: fashion-mnist
model: dcgan
hidden: 64              # 16 and 32 channels
evaluations: 1e5
