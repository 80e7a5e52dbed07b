"""Problems that have no gradient: steps, spikes, metrics, simulators and shot noise."""
