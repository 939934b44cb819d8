"""The handlers that write and read P4Runtime's entities: a module for each kind of entity."""
