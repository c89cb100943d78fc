"""The parts of the TSO agent that run the markets. All power is in MW, at the size that the markets see."""
