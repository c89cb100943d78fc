"""gridflock."""
