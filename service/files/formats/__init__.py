"""One module for each kind of file, which it turns into a `Table`."""
