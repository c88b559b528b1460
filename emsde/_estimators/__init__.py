"""Statistics of paths, reduced chunk by chunk so that no path is kept."""
