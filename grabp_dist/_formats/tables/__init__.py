"""Tables, with a column for each variable."""
