"""Every comparison of training results with Adam, in about an hour on two cores. It needs Fashion-MNIST."""

import gans
import logistic
import robust

if __name__ == "__main__":
    gans.main(["fashion-mnist", "ring"])
    robust.main()
    logistic.main()
