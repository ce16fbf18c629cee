"""The calls that users make: each checks its arguments, binds the problem, and hands it to a method."""
