"""Every comparison of training results with Adam, in about four hours on two cores. It needs Fashion-MNIST."""

import dcgan
import gans
import logistic
import robust

if __name__ == "__main__":
    gans.main()
    dcgan.main()
    robust.main()
    logistic.main()
