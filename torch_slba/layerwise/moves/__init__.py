"""From a site's factors and a metric to a direction on its manifold, to preview or to write."""
