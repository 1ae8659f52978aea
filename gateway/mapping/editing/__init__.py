"""Changes to the site file that leave the rest of its text as it is."""
