"""First steps and equations for effects that split into one block for each unit."""
