"""The models of other libraries, as tall systems. Those libraries are not imported here."""
