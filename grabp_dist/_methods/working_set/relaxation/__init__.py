"""The goals of `relax`, one for each kind of penalty."""
