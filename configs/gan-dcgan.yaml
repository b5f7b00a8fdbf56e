# A DCGAN on Fashion-MNIST, in five minutes.
data: fashion-mnist
model: dcgan
minutes: 5
