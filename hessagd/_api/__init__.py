"""The calls that users make. Each checks its arguments, binds the problem and hands it on."""
