"""Clock, messages, links, hosts and random streams. Knows no electricity."""
