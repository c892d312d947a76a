"""How a worker is doing: health, Prometheus metrics, and whether its peers agree with it."""
