"""Every comparison of training results with Adam, in about four hours on two cores. It needs Fashion-MNIST."""

from benchmarks.convex import logistic
from benchmarks.gans import dcgan, mlp
from benchmarks.robust import classifiers

if __name__ == "__main__":
    mlp.main()
    dcgan.main()
    classifiers.main()
    logistic.main()
