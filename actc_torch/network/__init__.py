"""Who is present, and what the agents do together outside rounds."""
