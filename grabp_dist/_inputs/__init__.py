"""Users' arrays and frames, checked and cut into chunks of rows."""
