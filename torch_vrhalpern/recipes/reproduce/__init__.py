"""The paper's Figure 1, for `vrhalpern reproduce`."""
