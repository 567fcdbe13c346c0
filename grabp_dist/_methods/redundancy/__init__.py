"""`reduce`: the sides that no others imply, by Clarkson's method."""
