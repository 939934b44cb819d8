"""What P4Runtime can write and read in a switch: one module for each kind of entity."""
