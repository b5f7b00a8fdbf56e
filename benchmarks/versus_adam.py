"""Every comparison of training results with Adam, in about three hours on two cores. It needs Fashion-MNIST."""

import gans
import logistic
import robust

if __name__ == "__main__":
    gans.main()
    robust.main()
    logistic.main()
