"""Orders, clearing, reserve products and settlement, as pure functions and data."""
