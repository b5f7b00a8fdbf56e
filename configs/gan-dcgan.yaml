# A DCGAN on Fashion-MNIST, in five minutes.
format: 4
data: fashion-mnist
model: dcgan
minutes: 5
