"""Train geoopt manifold parameters from loss values alone."""
