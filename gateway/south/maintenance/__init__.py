"""Maintenance commands through the gateway: both ends, as far as they are the same for every protocol."""
