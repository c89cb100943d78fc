"""Networks, power flow and the two-area frequency model."""
