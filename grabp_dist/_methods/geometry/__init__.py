"""What a sample of rows tells of the origin, the units and the basis that suit them."""
