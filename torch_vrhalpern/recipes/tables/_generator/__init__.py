"""The networks, their game, and drawing rows from them."""
