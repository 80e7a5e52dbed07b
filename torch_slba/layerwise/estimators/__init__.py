"""From losses to each site's factors. An estimator plans its own passes."""
