"""The chance of a rare target, by copying the paths that come nearer to it."""
