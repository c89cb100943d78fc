"""Planning and rules for the devices of one home."""
