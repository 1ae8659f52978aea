"""The procedures behind `oldwire bsap`. In the gateway only maintenance commands reach them, and no northbound."""
