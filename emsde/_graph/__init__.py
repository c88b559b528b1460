"""Expression graphs: their nodes, what each operation means, and calculus on them."""
