"""From formula and frame to checked arrays, with a record of what was dropped."""
