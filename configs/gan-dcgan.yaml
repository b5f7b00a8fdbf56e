# A DCGAN on Fashion-MNIST, in five minutes.
format: 3
data: fashion-mnist
model: dcgan
minutes: 5
