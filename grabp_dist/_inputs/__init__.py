"""Users' arrays, checked and cut into chunks of rows."""
