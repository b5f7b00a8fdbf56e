"""Every comparison of training results with Adam, in six hours on two cores. It needs Fashion-MNIST and PICTURES."""

from benchmarks.convex import logistic
from benchmarks.gans import mlp, pairs, traps
from benchmarks.gans.colour import __main__ as colour
from benchmarks.gans.zoo import __main__ as zoo
from benchmarks.robust import training

if __name__ == "__main__":
    zoo.main()
    traps.main()
    pairs.main()
    mlp.main()
    colour.main()
    training.main()
    logistic.main()
