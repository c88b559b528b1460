"""From procedures, which are written in graphs, to the typed instructions that a back end runs."""
