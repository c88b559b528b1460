"""Where a drift jumps: its switches, the surfaces that they describe, and the map G that removes the jumps."""
