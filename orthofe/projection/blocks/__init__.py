"""The order-q projection for effects that split into small blocks, one block a unit."""
