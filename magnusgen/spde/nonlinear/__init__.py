"""SPDEs with nonlinear terms, which are one more factor beside the steps of the linear part."""
