"""From graphs to the instructions that the core runs."""
