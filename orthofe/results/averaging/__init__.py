"""Averages on a fit: which rows, which targets, and what the output says of them."""
