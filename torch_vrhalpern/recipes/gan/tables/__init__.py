"""A GAN on a table: kinds of column, rules between them, their coding, the networks, scores and the report."""
