"""The paper's methods on affine problems, in a compiled loop."""
