"""The likelihood of a time series: by bridges where the whole state is seen, and by a particle filter where not."""
