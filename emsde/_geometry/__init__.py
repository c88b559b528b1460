"""Where a drift is discontinuous: its switches, their surfaces, and the map G that removes the discontinuities."""
