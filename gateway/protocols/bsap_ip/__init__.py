"""BSAP/IP: BSAP on a ControlWave's Ethernet port. docs/reference/bsap-ip.md gives the evidence for the layout."""
