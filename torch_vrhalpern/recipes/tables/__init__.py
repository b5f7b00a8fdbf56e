"""All that knows what a table's columns mean: for a classifier's inputs, and for the table GAN."""

from ..._runtime.extras import require_tables

require_tables()
