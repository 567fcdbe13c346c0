"""The tests of a verdict, which `check` and the default method share."""
