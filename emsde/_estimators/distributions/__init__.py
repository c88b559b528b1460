"""The law of a number at the end of paths: a survey places the points, and one of three valuations measures them."""
