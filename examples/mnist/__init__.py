"""The flagship logistic regression and a small network, on MNIST."""
