"""Which kind each column is, and what follows from that."""
