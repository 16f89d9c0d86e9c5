"""Reading frames: columns, ids and time."""
